from pathlib import Path

import pytest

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
        ("[-1, 1]", "5", ["line 6", "two numbers"]),
        ("x:\n    bounds:", "x:", ["line 5", "x: {bounds: [0, 1]}"]),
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
