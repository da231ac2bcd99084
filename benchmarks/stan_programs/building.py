"""Compiles the Stan programs, each once: `python -m benchmarks.stan_programs.building`."""

import hashlib
import os
import platform
import subprocess
import sys
from pathlib import Path

PROGRAMS = Path(__file__).parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "smcrun-benchmarks"
# The settings that Stan's guide gives for speed, and this processor's own vector instructions.
OPTIONS = (
    "STANCFLAGS=--O1",
    "STAN_NO_RANGE_CHECKS=true",
    "CXXFLAGS_OPTIM=-march=native",
    "PRECOMPILED_HEADERS=true",
)


def cmdstan() -> Path | None:
    """The folder of CmdStan's makefile, which `CMDSTAN` names."""
    folder = Path(os.environ.get("CMDSTAN", "")).resolve()
    return folder if (folder / "bin" / "stanc").exists() else None


def executable(program: str, home: Path) -> Path:
    text = (PROGRAMS / f"{program}.stan").read_text()
    key = hashlib.sha256(repr((text, OPTIONS, str(home))).encode()).hexdigest()[:12]
    target = CACHE / key / program
    if not target.exists():
        print(f"Compiling {program}.stan", file=sys.stderr, flush=True)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.with_suffix(".stan").write_text(text)
        # The build from conda-forge brings the compiler that its libraries were made with.
        own = home.parent / f"{platform.machine()}-conda-linux-gnu-c++"
        compiler = [f"CXX={own}"] if own.exists() else []
        subprocess.run(["make", "-s", "-C", home, *OPTIONS, *compiler, target], check=True)
    return target


if __name__ == "__main__":
    found = cmdstan() or sys.exit("CMDSTAN does not name CmdStan's folder.")
    for name in sys.argv[1:] or sorted(path.stem for path in PROGRAMS.glob("*.stan")):
        executable(name, found)
