import inspect
import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import smcrun
from smcrun.filters.codegen import compile_step
from smcrun.support import compiling
from tests.filters.references import Fixed, Walk, simulate_level

SCRIPT = """
import logging, sys
logging.basicConfig(level=logging.INFO)
from smcrun.filters.bootstrap import ParticleFilter
from smcrun.model.python.state_space import Series, describe
import numpy as np
{model}
point, y = np.array({point}), np.array({y})[:, None]
model = describe(Walk(), dict.fromkeys(["first_sd", "sigma_obs", "sigma_level"]))
filter_ = ParticleFilter(model, Series(y, y[:, :0]), point)
print(filter_.log_likelihood(point[None], 100, [7]).tolist())
"""


def test_a_read_only_install_on_a_plain_processor_compiles_once_and_agrees(tmp_path):
    install = tmp_path / "site" / "smcrun"
    shutil.copytree(
        Path(smcrun.__file__).parent, install, ignore=shutil.ignore_patterns("__pycache__")
    )
    # Permissions do not stop root; a file in the place of the cache folder stops anyone.
    (install / "filters" / "__pycache__").touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "PYTHONPATH": str(install.parent),
        "HOME": str(tmp_path),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "NUMBA_CPU_NAME": "generic" if platform.machine() != "x86_64" else "x86-64",
        "NUMBA_CPU_FEATURES": "",
    }
    y = simulate_level(20)
    here = Fixed(Walk(), y, first_sd=2.0, sigma_obs=1.0, sigma_level=0.5)
    script = SCRIPT.format(model=inspect.getsource(Walk), point=here.point.tolist(), y=y.tolist())

    first, second = (
        subprocess.run(
            [sys.executable, "-c", script],
            env=environment,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    )
    assert "Compiling the particle filter" in first.stderr
    assert second.stderr == ""
    assert first.stdout == second.stdout
    expected = here.filter.log_likelihood(here.point[None], 100, [7])
    np.testing.assert_allclose(json.loads(first.stdout), expected, rtol=1e-12)


def test_a_change_to_a_native_form_that_the_table_names_is_compiled_afresh(tmp_path, monkeypatch):
    class Waving(Walk):
        def log_density(self, level):
            return np.sin(level)

    text = Fixed(Waving(), [0.0], first_sd=2.0, sigma_level=0.5).filter._text
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def is_loaded():
        return bool(compile_step.__wrapped__(text).cache_hits)

    assert [is_loaded(), is_loaded()] == [False, True]
    digest = compiling._sources_digest

    def edited(module):
        return digest(module) + str(
            "smcrun.model.native.trigonometry" in compiling.sources(module) or ""
        )

    monkeypatch.setattr(compiling, "_sources_digest", edited)
    assert not is_loaded()
