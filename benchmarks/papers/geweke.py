"""Geweke (2015) prints no experiment, so these put his claims to the test."""

from collections.abc import Iterator

import numpy as np

from benchmarks.papers.study import Row, Study, listed, run
from smcrun.analysis.monte_carlo_errors import log_mean

PIMA_EVIDENCE = -257.231
GROWTH = {3: "1.153 (theory: 1.553)", 10: "0.56", 20: "0.349"}


def errors(study: Study) -> Iterator[Row]:
    """Small groups, which are the harder test of the errors, and quick enough to repeat."""
    data = study.real("pima532.csv")

    def one(seed: int, two_pass: bool) -> dict:
        summary = run("sabl_pima", seed, data, particles=128, two_pass=two_pass).summary
        evidence, posterior = summary["log_evidence"], summary["posterior"].values()
        return {
            "values": [evidence["value"], *(each["mean"] for each in posterior)],
            "errors": [evidence["mc_error"], *(each["mc_error"] for each in posterior)],
            "disagree": any(each["code"] == "passes_disagree" for each in summary["warnings"]),
        }

    values = {}
    for label, two_pass in (("One pass", False), ("Second pass", True)):
        name = f"sabl_errors_{1 + two_pass}"
        runs, seconds = study.repeated(name, 100, lambda seed, two=two_pass: one(seed, two))
        values[label] = np.array([each["values"] for each in runs])
        stated = np.sqrt(np.mean([np.square(each["errors"]) for each in runs], axis=0))
        ratios = stated / values[label].std(axis=0, ddof=1)
        yield Row(
            f"{label}, Pima, 16 × 128: stated error / sd over {len(runs)} seeds, for the log "
            "evidence; for the five means",
            "1",
            f"{ratios[0]:.2f}; {listed(ratios[1:], '.2f')}",
            seconds,
        )
    first, second = values.values()
    mean = log_mean(second[:, 0].tolist())
    yield Row(
        "Log evidence of all the second passes together",
        f"{PIMA_EVIDENCE} (by importance sampling)",
        f"{mean.value:.3f} ± {mean.error:.3f}",
    )
    scale = np.sqrt(sum(each.var(axis=0, ddof=1) / len(each) for each in values.values()))
    gaps = (first.mean(axis=0) - second.mean(axis=0)) / scale
    yield Row(
        "The passes' averages differ by at most, in standard errors; runs that warn of it",
        "No substantial difference",
        f"{np.abs(gaps).max():.1f}; {sum(each['disagree'] for each in runs)} of {len(runs)}",
    )


def evidence(study: Study) -> Iterator[Row]:
    data = study.real("pima532.csv")
    for kind in ("power", "data"):

        def one(seed: int, kind: str = kind) -> float:
            return run("sabl_pima", seed, data, tempering=kind).summary["log_evidence"]["value"]

        values, seconds = study.repeated(f"sabl_evidences_{kind}", 10, one)
        mean = log_mean(values)
        yield Row(
            f"Pima log evidence by {kind} tempering: {len(values)} second passes of 16 × 512",
            f"{PIMA_EVIDENCE} (by importance sampling)",
            f"{mean.value:.3f} ± {mean.error:.3f}",
            seconds,
        )


def growth(study: Study) -> Iterator[Row]:
    for size, published in GROWTH.items():
        parameters = {"parameters": {"x": {"size": size, "bounds": [-5, 5]}}}
        found, seconds = study.once(
            f"sabl_growth_{size}",
            lambda changes=parameters: run("sabl_quadratic", sections=changes).summary["sabl"],
        )
        observed = found["power_growth"]["observed"]
        yield Row(
            f"Growth of the power on a quadratic, d = {size}", published, f"{observed:.3f}", seconds
        )


EXPERIMENTS = {"sabl_errors": errors, "sabl_evidence": evidence, "sabl_growth": growth}
