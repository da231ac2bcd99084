"""Oversized configs are refused, and untidy ones are read."""

from pathlib import Path

import pytest

PLAIN = "problem: {kind: expression, minimize: '%s'}\nparameters: {x: {bounds: [0, 1]}}\n"
OVERSIZED = {
    "bytes": ("# " + "x" * 5_000_000, "limit for a config"),
    "long formula": (PLAIN % ("x" + "+x" * 50_000), "limit is 100,000"),
    "deep formula": (PLAIN % ("exp(" * 150 + "x" + ")" * 150), "nested"),
    "vector": (PLAIN.replace("bounds", "size: 1e9, bounds") % "sum(x)", "100000"),
    "cloud": (PLAIN % "x" + "method: {kind: tempered, particles: 1e10}", "pass the limit"),
}


@pytest.mark.parametrize("case", OVERSIZED)
def test_oversized_config_is_refused(cli, case):
    text, message = OVERSIZED[case]
    Path("c.yaml").write_text(text)
    reply = cli("optimize", "c.yaml")
    assert reply.code == 2
    assert message in reply.err


def test_code_page_is_harmless_in_comments_alone(cli):
    Path("c.yaml").write_bytes(("# Größe\n" + PLAIN % "x").encode("cp1252"))
    assert cli("check", "c.yaml").code == 0
    Path("c.yaml").write_bytes(("# Größe\n" + PLAIN % "ö").encode("cp1252"))
    assert "line 2: this is not UTF-8" in cli("check", "c.yaml").err


def test_no_break_spaces(cli):
    Path("c.yaml").write_bytes((PLAIN % "x").replace(" ", "\u00a0").encode())
    assert cli("check", "c.yaml").code == 0
