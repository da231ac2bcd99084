"""The report of each kind of run, opened in headless Chromium."""

import json
import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image

DATA = Path(__file__).parents[2] / "configs" / "data"
ODD = ["<script>", r"$\x$ & </table>"]
SEARCH = {"best", "stages", "searches", "weibull"}
ONE_STAGE = {"posterior", "evidence"}
POSTERIOR = ONE_STAGE | {"stages"}
BIMODAL = {"problem": {"kind": "bimodal"}}
ODD_DATA = {"data": {"path": "odd.csv"}}
FILTERS = {"particles": 32, "state_particles": 32}


def normal(size):
    return {
        "problem": {"kind": "expression", "maximize": "-sum((x - 1)**2) / 200"},
        "parameters": {"x": {"size": size, "prior": "normal(0, 1)"}},
        "method": {"kind": "tempered", "groups": 2, "particles": 300},
    }


# The command, its config, its exit code, and the figures that its page must have.
KINDS = {
    "optimum": ("optimize", BIMODAL, 0, SEARCH | {"cloud", "surface", "pairs"}),
    "curve": (
        "optimize",
        {
            "problem": {"kind": "curve", "response": "y", "model": "exp(a * col('<script>'))"},
            "parameters": {"a": {"bounds": [-2, 2]}},
            **ODD_DATA,
        },
        0,
        SEARCH | {"fit", "residuals", "cloud"},
    ),
    "logistic by batch": (
        "optimize",
        {
            "problem": {"kind": "logistic", "response": "event", "predictors": ODD},
            "method": {"kind": "expanding", "particles": 100, "batch": 20},
            **ODD_DATA,
        },
        0,
        {"calibration", "correlations", "paths", "time", "pairs", "stages"},
    ),
    "1 parameter": ("sample", normal(1), 0, ONE_STAGE | {"cloud"}),
    "100 parameters": (
        "sample",
        normal(100),
        0,
        ONE_STAGE | {"vector_1", "correlations", "pairs"},
    ),
    "selection": (
        "optimize",
        {
            "problem": {"kind": "zero-norm", "response": "y", "size": "cv", "max_size": 2},
            **ODD_DATA,
        },
        0,
        {"cross_validation", "terms", "fit", "residuals"},
    ),
    "volatility": (
        "sample",
        {
            "problem": {"kind": "stochastic-volatility", "prices": "close"},
            "method": {
                "kind": "pmmh",
                "chains": 2,
                "warmup": 20,
                "draws": 40,
                "state_particles": 32,
            },
            "data": {"path": "prices.csv"},
        },
        0,
        {"volatility", "posterior", "autocorrelations", "traces"},
    ),
    "states": (
        "sample",
        {
            "problem": {"kind": "local-level", "response": "<script>"},
            "method": {"kind": "smc2", "groups": 2, **FILTERS},
            **ODD_DATA,
        },
        0,
        POSTERIOR | {"states"},
    ),
    "ratings": (
        "optimize",
        {"problem": {"kind": "step-function"}, "method": {"max_evaluations": 400}},
        3,
        {"migration", "migration_fit"},
    ),
    "chains": (
        "optimize",
        BIMODAL
        | {"method": {"kind": "mcmc", "warmup": 50, "draws": 100, "duplicate": {"fold": 2}}},
        0,
        {"autocorrelations", "group_optima", "cloud"},
    ),
    "replicates": (
        "replicate --runs 5",
        BIMODAL | {"method": {"kind": "tempered", "particles": 100}},
        0,
        {"replicates", "replicated_values"},
    ),
    "table 2": ("replicate --runs 2", None, 0, {"replicates", "precision"}),
    "cut short": ("sample", normal(1) | {"method": {"max_evaluations": 50}}, 3, set()),
}
LAYOUT = """() => ({
    overflow: document.documentElement.scrollWidth - window.innerWidth,
    scripts: document.scripts.length,
    headings: [...document.querySelectorAll("h2")].map(one => one.textContent),
    drawn: [...document.images].filter(one => one.naturalWidth)
        .map(one => one.closest("figure").id),
})"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        (pytest.fail if os.environ.get("SMCRUN_NEEDS_BROWSER") else pytest.skip)(
            "Chromium is not on the PATH"
        )
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=program, args=flags)


@pytest.fixture
def opened(browser):
    """Opens a file at the width of a phone: the page, and all that went wrong on it."""
    context = browser.new_context(viewport={"width": 375, "height": 700}, offline=True)

    def open_(file):
        page, address, faults = context.new_page(), Path(file).resolve().as_uri(), []
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on(
            "request", lambda one: one.url.startswith((address, "data:")) or faults.append(one.url)
        )
        page.goto(address)
        return page, faults

    yield open_
    context.close()


def write_data():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 80))
    columns = {
        ODD[0]: x,
        ODD[1]: z,
        "y": np.exp(x / 2) + noise / 10,
        "event": 1 * (x + 2 * noise > 0),
    }
    pd.DataFrame(columns).to_csv("odd.csv", index=False)
    pd.read_csv(DATA / "prices.csv")[:60].to_csv("prices.csv", index=False)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_page_is_whole_and_needs_nothing_else(kind, cli, opened):
    command, config, code, expected = KINDS[kind]
    write_data()
    Path("case.yaml").write_text(json.dumps(config))
    arguments = [*command.split(), *(["case.yaml"] if config else [])]
    reply = cli(*arguments, "--report", "--json", "--seed", 1, "--workers", 1, "--out", "run")
    assert reply.code == code, reply.err
    assert "could not be drawn" not in reply.err

    # Alone in a folder, it has nothing to lean on.
    page, faults = opened(shutil.copy("run/report.html", "alone.html"))
    layout = page.evaluate(LAYOUT)
    assert faults == []
    assert (layout["scripts"], layout["overflow"]) == (0, 0)
    assert layout["headings"][0].startswith("The answer")
    assert layout["headings"][1] == "How far to trust it"
    assert Path("alone.html").stat().st_size < 5e6

    assert len(layout["drawn"]) == page.locator("figure").count()
    assert set(layout["drawn"]) >= expected - has_no_grid()
    for name in layout["drawn"]:
        assert np.asarray(Image.open(f"run/figures/{name}.png")).std() > 5
    text = page.inner_text("body")
    assert text.count("What to do:") == len(reply.json["warnings"])
    assert all(warning["message"] in text for warning in reply.json["warnings"])
    if kind == "logistic by batch":
        assert "no other peak" in page.inner_text("#trust")
        assert set(ODD) <= set(page.locator("#answer td").all_inner_texts())
        assert set(ODD) <= set(ElementTree.parse("run/figures/paths.svg").getroot().itertext())


def has_no_grid():
    """A run on a busy machine may find the grid too slow to be worth it."""
    return set() if Path("run/contour.npz").exists() else {"cloud", "surface"}


def test_a_failed_run_shows_its_error_as_text(cli, opened, monkeypatch):
    monkeypatch.setattr("smcrun.api.invocation._WORTH_KEEPING_SECONDS", 0)
    Path("model.py").write_text(
        "calls = iter(range(200))\n"
        "def cost(x):\n"
        "    if next(calls, None) is None:\n"
        "        raise ValueError('<script>alert(1)</script>')\n"
        "    return x * x\n"
    )
    Path("case.yaml").write_text(
        "problem: {kind: python, file: model.py, minimize: cost}\n"
        "parameters: {x: {bounds: [-1, 2]}}"
    )
    assert cli("optimize", "case.yaml", "--report", "--workers", 1, "--out", "run").code == 1
    page, faults = opened("run/report.html")
    assert faults == []
    assert "<script>alert(1)</script>" in page.inner_text("#answer")
    assert "smcrun resume run" in page.inner_text("#trust")


def test_a_page_that_needs_another_file_is_caught(cli, opened):
    Path("page.html").write_text("<img src='beside.png'><script>broken(</script>")
    faults = " ".join(opened("page.html")[1])
    assert "beside.png" in faults
    assert "Unexpected end of input" in faults
