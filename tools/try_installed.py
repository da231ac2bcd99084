"""Use an installed smcrun as a newcomer would, in an empty folder outside the checkout.

    ENVIRONMENT/bin/python tools/try_installed.py

The environment must have smcrun with none of its extras.
"""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

PROGRAMS = Path(sys.executable).parent
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def smcrun(folder: Path, *arguments: str, code: int = 0) -> subprocess.CompletedProcess[str]:
    print("smcrun", shlex.join(arguments), flush=True)
    done = subprocess.run(
        [PROGRAMS / "smcrun", *arguments],
        cwd=folder,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
    )
    # A library's warning, such as a FutureWarning, often announces a break to come.
    is_noisy = re.search(r"Traceback|could not be drawn|\wWarning: ", done.stderr)
    if done.returncode != code or is_noisy:
        sys.exit(f"That ended with {done.returncode}, where {code} is right:\n{done.stderr}")
    return done


def try_kind(folder: Path, kind: str) -> None:
    folder.mkdir()
    first_line = smcrun(folder, "init", kind).stdout.splitlines()[0]
    smcrun(folder, *shlex.split(first_line.removeprefix("# Run with: smcrun ")))
    smcrun(folder, "report", "results/run1")
    if not list(folder.glob("results/run1/figures/*.png")):
        sys.exit(f"The report of {kind} has no figure.")


def try_missing_extras(folder: Path) -> None:
    (folder / "rows.parquet").write_bytes(b"PAR1")
    # A port of our own, at which nothing listens.
    held = socket.socket()
    held.bind(("127.0.0.1", 0))
    uses = {
        "arviz": ["export", "results/run1", "--to", "draws.nc"],
        "cluster": [
            "optimize",
            "curve.yaml",
            "--cluster",
            f"tcp://127.0.0.1:{held.getsockname()[1]}",
        ],
        "parquet": ["optimize", "curve.yaml", "--data", "rows.parquet"],
    }
    for extra, arguments in uses.items():
        message = smcrun(folder, *arguments, code=2).stderr.strip()
        print(f"  {message}")
        if f"[{extra}]" not in message or "Install it with: " not in message:
            sys.exit(f"That does not say how to install the extra '{extra}'.")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for kind in json.loads(smcrun(scratch, "problems", "--json").stdout):
            try_kind(scratch / kind, kind)
        smcrun(scratch / "curve", "evt", "results/run1")
        smcrun(scratch / "curve", "export", "results/run1", "--to", "draws.csv")
        smcrun(scratch, "replicate", "--runs", "3", "--report")
        try_missing_extras(scratch / "curve")


if __name__ == "__main__":
    main()
