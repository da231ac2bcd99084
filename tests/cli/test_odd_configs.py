"""Slightly mistaken configs get a message that names the key, and never a traceback."""

import pytest

DATA = "\ndata: {path: d.csv}"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (
            "problem: {kind: bimodal}\nparameters: {x1: {size: 2}}",
            "parameters.x1.size: in this problem x1 is a single number",
        ),
        (
            "problem: {kind: stochastic-volatility, prices: y}\nparameters: {phi: {size: 2}}"
            + DATA,
            "parameters.phi.size: in this problem phi is a single number",
        ),
        (
            "problem: {kind: constrained}\nparameters: {x1: {choices: [low, high]}}",
            "parameters.x1.choices: in this problem x1 is a number",
        ),
        ("problem: {kind: stochastic-volatility, prices: date}" + DATA, "'date' holds dates"),
        (
            "problem: {kind: likelihood, model: date ~ poisson(a)}\nparameters: {a: {}}" + DATA,
            "problem.model: this holds dates",
        ),
        (
            "problem: {kind: likelihood, model: 'y[9:] ~ poisson(a)'}\nparameters: {a: {}}" + DATA,
            "problem.model: this leaves none of the 4 row(s)",
        ),
        (
            "problem: {kind: zero-norm, response: diff(y), size: 1}" + DATA,
            "problem.response: 'diff(y)' gives 3 values for 4 rows",
        ),
    ],
)
def test_the_message_names_the_cause(cli, tmp_path, config, message):
    rows = [f"2024-01-0{day},{day**2},{day % 3}" for day in range(1, 5)]
    (tmp_path / "d.csv").write_text("\n".join(["date,y,x", *rows]))
    (tmp_path / "c.yaml").write_text(config)
    reply = cli("check", "c.yaml")
    assert (reply.code, message in reply.err) == (2, True), reply.err
