import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import ENVIRONMENT

GOOD = """\
problem:
  kind: expression
  minimize: "x**2"
parameters:
  x:
    bounds: [-1, 1]
method:
  kind: tempered
  particles: 100
"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("particles", "partcles", ["line 9", "method.partcles", "Did you mean 'particles'"]),
        ("bounds", "bonds", ["line 6", "Did you mean 'bounds'"]),
        ("method:", "methd:", ["line 7", "Did you mean 'method'"]),
        ("problem:", "problm:", ["line 1", "Did you mean 'problem'"]),
        ("tempered", "temperd", ["line 8", "Did you mean 'tempered'"]),
        ("expression", "expresion", ["line 2", "Did you mean 'expression'"]),
        ("[-1, 1]", "[3, 1]", ["line 6", "lower bound 3 is above"]),
        ("bounds: [-1, 1]", "min: -1", ["line 6", "Did you mean 'bounds'"]),
        ("bounds: [-1, 1]", "{init: normal(0, 1)}", ["line 6", "a comma needs quotes"]),
        ("method:", "particles: 9\nmethod:", ["line 7", "method.particles"]),
        ("method:", "data: [rows.csv]\nmethod:", ["line 7", "data: {path: FILE}"]),
        ("method:", "constraints: x > 0\nmethod:", ["line 7", "square brackets"]),
        ("[-1, 1]", "5", ["line 6", "two numbers"]),
        ("x:\n    bounds: [-1, 1]", "x: 3", ["line 5", "x: {bounds: [0, 1]}"]),
        ("x**2", "z**2", ["line 3", "'z' is not listed"]),
        ("x**2", "[x, x]", ["line 3", "sum("]),
        ("100", "many", ["line 9", "integer"]),
        ("100", "1e12", ["line 9", "limit"]),
        ("particles: 100", "resampling: systemic", ["line 9", "Did you mean 'systematic'"]),
        ("particles: 100", "duplicate: {folds: 2}", ["line 9", "Did you mean 'fold'"]),
        ("  x:\n    bounds: [-1, 1]\n", "", ["no parameters"]),
        ("method:", "constraints: [x + 1]\nmethod:", ["line 7", "not a condition"]),
        ("method:", "data: {path: absent.csv}\nmethod:", ["absent.csv"]),
        ("minimize", "maximize: x\n  minimize", ["exactly one"]),
    ],
)
def test_a_bad_config_exits_2_with_its_place_and_leaves_no_run(cli, old, new, words):
    Path("c.yaml").write_text(GOOD.replace(old, new))
    reply = cli("optimize", "c.yaml")
    assert reply.code == 2
    assert all(word in reply.err for word in ["c.yaml", *words]), reply.err
    assert not list(Path().glob("results/*"))


def test_a_bad_override_is_blamed_and_not_the_file(cli):
    Path("c.yaml").write_text(GOOD)
    reply = cli("optimize", "c.yaml", "--set", "method.particles=-1")
    assert reply.code == 2
    assert reply.err.startswith("Error: --set method.particles=-1: method.particles")


@pytest.mark.parametrize(
    "arguments", [["optimize", "absent.yaml"], ["evt", "absent"], ["init", "x"]]
)
def test_something_that_is_not_there(cli, arguments):
    reply = cli(*arguments)
    assert reply.code == 2
    assert arguments[1] in reply.err


def test_a_failed_run_exits_1_and_its_folder_says_so(cli):
    Path("c.yaml").write_text(GOOD.replace("x**2", "sqrt(x - 2)"))
    reply = cli("optimize", "c.yaml")
    assert reply.code == 1
    assert "NaN or infinitely bad at all" in reply.err
    assert '"status": "failed"' in Path("results/run1/summary.json").read_text()


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("run c.yaml", "`smcrun optimize c.yaml`"),
        ("c.yaml", "`smcrun sample c.yaml`"),
        ("optimize c.yaml --particles=9", "--set method.particles="),
        ("optimize c.yml", "Did you mean 'c.yaml'?"),
        ("optimize rows.csv", "`smcrun init KIND`"),
        ("optimize results/run1", "name results/run1/config.yaml"),
        ("evt run1", "Did you mean results/run1?"),
        ("evt results", "Did you mean results/run1?"),
        ("evt results/run1/summary.json", "Did you mean results/run1?"),
    ],
)
def test_a_wrong_guess_at_the_command_line_is_told_the_right_one(cli, command, advice):
    Path("c.yaml").write_text(GOOD)
    assert cli("optimize", "c.yaml").code == 0
    reply = cli(*command.split())
    assert (reply.code, advice in reply.err) == (2, True), reply.err


def test_an_ascii_locale_still_gets_its_json(tmp_path):
    (tmp_path / "c.yaml").write_text(GOOD.replace("x**2", "é**2").replace("  x:", "  é:"), "utf-8")
    reply = subprocess.run(
        [sys.executable, "-m", "smcrun", "optimize", "c.yaml", "--json"],
        cwd=tmp_path,
        env=ENVIRONMENT | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        check=True,
    )
    assert list(json.loads(reply.stdout)["optimum"]["parameters"]) == ["é"]
