"""Every key that a config sets is used, or the run says why not."""

import shlex
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from smcrun.api.tasks import solve
from smcrun.config.source import Source
from smcrun.config.spec import Spec
from smcrun.config.unused import unused_keys
from smcrun.execution.job import Job
from smcrun.methods.registry import METHODS
from smcrun.smc.seeds import Seed

ROOT = Path(__file__).parents[2]
BOWL = """
problem: {kind: expression, maximize: "-(a - 1)**2 - b**2"}
parameters: {a: {bounds: [-3, 3]}, b: {init: "normal(0, 1)"}}
"""
DATA = "\ndata: {path: d.csv}"
CONFIGS = {
    "bowl": BOWL,
    "curve": "problem: {kind: curve, response: y, model: a*x}\nparameters: {a: {}}" + DATA,
    "logistic": "problem: {kind: logistic, response: y > 2, predictors: [x]}" + DATA,
    "subsets": "problem: {kind: zero-norm, response: y, size: 1}" + DATA,
    "level": "problem: {kind: local-level, response: y}" + DATA,
    "python": "{problem: {kind: python, file: m.py, minimize: f}, parameters: {a: {}}}",
}
PRIOR = "prior=normal(0, 1)"
# The config, the command, what is needed to make the last setting idle, and that setting.
IDLE = [
    ("bowl", "optimize", [], f"parameters.a.{PRIOR}"),
    ("bowl", "optimize", [], f"parameters.b.{PRIOR}"),
    ("bowl", "optimize", [], "prior={file: m.py, log_density: f}"),
    ("logistic", "optimize", [], f"problem.{PRIOR}"),
    ("bowl", "sample", [], "posterior_mode=true"),
    ("curve", "sample", [], "hypotheses=[a == 0]"),
    ("curve", "optimize", ["method.kind=psmco"], "hypotheses=[a == 0]"),
    ("bowl", "optimize", [], "equality_tolerance=0.1"),
    ("bowl", "optimize", ["parameters.a.fixed=1"], "parameters.a.init=normal(0, 1)"),
    ("bowl", "sample", ["parameters.a.fixed=1"], f"parameters.a.{PRIOR}"),
    ("curve", "optimize", ["parameters.a.fixed=1"], "method.particles=50"),
    ("logistic", "optimize", [], "method.particles=50"),
    ("python", "optimize", ["problem.noisy=true"], "method.polish=feasible"),
    ("python", "optimize", [], "problem.batch=10"),
    ("bowl", "optimize", ["method={kind: cloning, rounds: 2}"], "method.tolerance=0.1"),
    ("bowl", "optimize", ["method.kind=mcmc"], "method.moves=2"),
    ("bowl", "optimize", ["method.kind=sampler"], "method.groups=3"),
    ("bowl", "sample", ["method={kind: sampler, forward: walk}"], "method.acceptance=1"),
    ("bowl", "sample", ["method.kind=sabl"], "method.tolerance=0.1"),
    ("level", "optimize", [], "method.particles=50"),
    ("level", "optimize", ["method.kind=smc2"], "method.groups=3"),
    ("subsets", "optimize", [], "problem.folds=2"),
    ("curve", "optimize", [], "data.sheet=Two"),
    ("curve", "optimize", [], "data.date_format='%d/%m/%Y'"),
    ("python", "optimize", ["method.kind=tempered"], "problem.gradient=f"),
]
USED = [
    ("python", "optimize", ["problem.gradient=f"]),
    ("curve", "optimize", [f"parameters.a.{PRIOR}"]),
    ("bowl", "optimize", [f"parameters.a.{PRIOR}", "posterior_mode=true"]),
    ("bowl", "sample", [f"parameters.a.{PRIOR}", "posterior_mode=false"]),
    ("bowl", "optimize", ["equality_tolerance=0.1", "constraints=[a*b == 1]"]),
    ("bowl", "optimize", ["method={kind: mcmc, moves: 2, duplicate: {fold: 2}}"]),
    ("curve", "optimize", ["parameters.a.fixed=1", "method.max_seconds=5"]),
    ("logistic", "optimize", ["method={kind: tempered, particles: 50}"]),
    ("level", "sample", ["method={particles: 50, groups: 3, state_particles: 9}"]),
    ("subsets", "optimize", ["problem.size=cv", "problem.folds=2"]),
]


@pytest.fixture
def spec_of(tmp_path):
    rows = [f"{x},{y},{x * y % 5}" for x, y in enumerate([1, 3, 2, 5, 1, 4, 6, 2])]
    (tmp_path / "d.csv").write_text("\n".join(["x,y,z", *rows]))
    (tmp_path / "m.py").write_text("def f(a):\n    return a * a\n")

    def make(name, command, settings):
        source = Source(yaml.safe_load(CONFIGS[name]), tmp_path)
        for setting in settings:
            source.assign(setting)
        return Spec.of(source, command)

    return make


@pytest.fixture
def said(spec_of):
    def notices(*config):
        spec = spec_of(*config)
        return [one.message for one in unused_keys(spec, spec.build())]

    return notices


@pytest.mark.parametrize(("name", "command", "settings", "idle"), IDLE)
def test_a_key_with_no_effect_is_named_with_the_reason(said, name, command, settings, idle):
    assert said(name, command, settings) == []
    (message,) = said(name, command, [*settings, idle])
    assert message.startswith(f"{idle.partition('=')[0]} is not used, because ")


@pytest.mark.parametrize(("name", "command", "settings"), USED)
def test_a_key_that_has_an_effect_is_not(said, name, command, settings):
    assert said(name, command, settings) == []


def test_runs_and_checks_warn_alike_and_a_later_run_only_of_its_own_keys(cli, tmp_path):
    method = "method: {kind: cloning, particles: 30, rounds: 1, stop: paper, tolerance: 0.1}"
    (tmp_path / "c.yaml").write_text(BOWL + method)

    def unused(*arguments):
        warnings = cli(*arguments, "--json").json["warnings"]
        return [one["message"] for one in warnings if one["code"] == "unused_key"]

    said = ["method.stop, method.tolerance are not used, because method.rounds says when to stop."]
    assert unused("check", "c.yaml") == unused("optimize", "c.yaml", "--out", "r") == said
    assert unused("optimize", "r/config.yaml") == said
    assert unused("refine", "r", "--clone", 1, "--set", "method.ess=0.6") == []
    (message,) = unused("refine", "r", "--clone", 1, "--set", "method.particles=99")
    assert message.startswith("method.particles is not used")


@pytest.mark.parametrize(
    "path",
    [*sorted(ROOT.glob("configs/**/*.yaml")), *sorted(ROOT.glob("smcrun/templates/*/*.yaml"))],
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_no_shipped_config_has_one(path):
    words = shlex.split(path.read_text(encoding="utf-8").splitlines()[0].partition("smcrun ")[2])
    command = next((one for one in words if one in ("optimize", "sample")), None)
    spec = Spec.of(Source.of(path), command)
    if "--data" in words and not spec.sections.data:
        pytest.skip("its data does not ship")
    assert unused_keys(spec, spec.build()) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method_entry", "command"),
    [(method_entry, command) for method_entry in METHODS for command in method_entry.commands],
    ids=lambda one: getattr(one, "module", one),
)
def test_every_key_that_a_method_never_reads_has_its_reason(
    spec_of, monkeypatch, method_entry, command
):
    name, settings = {
        "general": (
            "curve",
            [
                "problem={kind: likelihood, model: 'y ~ normal(a*x, 2)'}",
                "parameters.a.bounds=[-5, 5]",
            ],
        ),
        "subsets": ("subsets", []),
        "states": ("level", ["parameters.sigma_obs.fixed=1"]),
    }[method_entry.family]
    model, read = method_entry.load().MethodOptions, set()
    small = {"particles": 64, "groups": 2, "draws": 50, "warmup": 20, "state_particles": 32}
    settings += [f"method.{key}={size}" for key, size in small.items() if key in model.model_fields]
    spec = spec_of(name, command, [*settings, f"method.kind={method_entry.kind}", "seed=1"])

    def noting(options, key):
        read.add(key)
        return object.__getattribute__(options, key)

    problem = spec.build()
    with monkeypatch.context() as patch:
        patch.setattr(model, "__getattribute__", noting)
        solve(spec, problem, Job(Seed(1)))
    assert "max_seconds" in read
    for key in model.model_fields.keys() - read:
        changed = replace(spec, method=spec.method.model_copy(update={key: "other"}))
        assert any(f"method.{key}" in one.message for one in unused_keys(changed, problem)), key
