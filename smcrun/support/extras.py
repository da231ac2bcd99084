"""How to install an optional dependency. smcrun is not on PyPI, so its name alone will not do."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import suppress
from importlib import util
from pathlib import Path
from urllib.parse import urlsplit

_CHECKOUT = Path(__file__).parents[2]


def install_hint(extra: str) -> str:
    """A sentence that ends with the command for this Python and this copy of smcrun."""
    # An environment made by uv has no pip of its own.
    installer = [sys.executable, "-m", "pip", "install"]
    if not util.find_spec("pip"):
        installer = ["uv", "pip", "install", "--python", sys.executable]
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    if requirement := _requirement(extra):
        return f"Install it with: {join([*installer, *requirement])}"
    return f"Install it from a clone of smcrun with: {join([*installer, f'.[{extra}]'])}"


def _requirement(extra: str) -> list[str]:
    """From where the installer recorded that it found smcrun (PEP 610)."""
    from importlib import metadata
    from urllib.request import url2pathname

    origin = {}
    with suppress(metadata.PackageNotFoundError, ValueError):
        origin = json.loads(metadata.distribution("smcrun").read_text("direct_url.json") or "{}")
    if "url" not in origin:
        is_checkout = (_CHECKOUT / "pyproject.toml").is_file()
        return [f"{_CHECKOUT}[{extra}]"] if is_checkout else []
    url = origin["url"]
    if vcs := origin.get("vcs_info"):
        return [f"smcrun[{extra}] @ {vcs['vcs']}+{url}@{vcs['commit_id']}"]
    if urlsplit(url).scheme != "file":
        return [f"smcrun[{extra}] @ {url}"]
    path = Path(url2pathname(urlsplit(url).path))
    editable = ["--editable"] if origin.get("dir_info", {}).get("editable") else []
    return [*editable, f"{path}[{extra}]"] if path.exists() else []
