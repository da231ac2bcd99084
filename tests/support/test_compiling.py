import importlib
import logging
import sys

import pytest

from smcrun.support import compiling

KERNEL = """
from smcrun.support.compiling import jit
from .parts import FACTOR

@jit()
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "kernels"
    (folder / "parts").mkdir(parents=True)
    (folder / "__init__.py").touch()
    (folder / "kernel.py").write_text(KERNEL)
    (folder / "parts" / "__init__.py").write_text("from kernels.parts.deep import FACTOR\n")
    (folder / "parts" / "deep.py").write_text("FACTOR = 2.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    return folder


def in_a_new_run():
    """The answer, and whether it took compiling."""
    compiling._sources_digest.cache_clear()
    try:
        scaled = importlib.import_module("kernels.kernel").scaled
        return scaled(1.5), bool(scaled.stats.cache_misses)
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "kernels"]:
            del sys.modules[name]


def test_a_damaged_entry_is_rebuilt(package):
    assert [in_a_new_run(), in_a_new_run()] == [(3.0, True), (3.0, False)]
    (entry,) = (package.parent / "cache").rglob("*.nb?")
    whole = entry.read_bytes()
    inside = whole.index(b"ELF" if b"ELF" in whole else b"scaled") + 80
    flipped = whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :]
    for damaged in (b"", whole[: len(whole) // 2], flipped):
        entry.write_bytes(damaged)
        assert [in_a_new_run(), in_a_new_run()] == [(3.0, True), (3.0, False)]


def test_a_change_two_imports_away_is_compiled_afresh(package):
    assert in_a_new_run() == (3.0, True)
    (package / "parts" / "deep.py").write_text("FACTOR = 4.0\n")
    assert in_a_new_run() == (6.0, True)


def test_a_cache_that_cannot_be_written_costs_only_time(package, monkeypatch, caplog):
    def full(*_):
        raise OSError(28, "No space left on device")

    compiling._say_once.cache_clear()
    monkeypatch.setattr("os.replace", full)
    with caplog.at_level(logging.WARNING, compiling.__name__):
        assert in_a_new_run() == (3.0, True)
    assert not list((package.parent / "cache").rglob("*.partial"))
