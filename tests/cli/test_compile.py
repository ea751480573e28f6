"""Filling the kernel cache ahead of time."""

import subprocess
import sys

from tests.cli.scenes import rtbf

# A process knows only the kernels that it has loaded, so this does not depend on what the cache holds.
AFTER_COMPILE = """
import importlib, pkgutil, sys
from numba.extending import is_jitted
import rtbf
from rtbf.cli.main import main

modules = [m.name for m in pkgutil.walk_packages(rtbf.__path__, "rtbf.") if not m.name.endswith("__main__")]
kernels = {k for name in modules for k in vars(importlib.import_module(name)).values() if is_jitted(k)}
callees = {name for k in kernels for name in k.py_func.__code__.co_names}
assert main(["compile"]) == 0
print("missed:", *sorted(k.__name__ for k in kernels if not k.signatures and k.__name__ not in callees))
before = {k: len(k.signatures) for k in kernels}
for command in sys.argv[1:]:
    assert main(command.split()) == 0
print("added:", *sorted(k.__name__ for k in kernels if len(k.signatures) > before[k]))
"""


def test_it_reaches_every_kernel_and_no_replay_needs_another(tmp_path):
    radio, commands = "--array kraken-circle --spacing 0.2 --carrier 7e8 --azimuth 40", []
    for name, array, flags in (
        ("a.wav", "--array respeaker-usb-4 --azimuth 40", "--target distinct --dereverberate --echo"),
        ("a.sigmf-meta", radio, "--target below-noise"),
        ("b.sigmf-meta", radio, "--target active --subbands 16"),
    ):
        assert rtbf("simulate", *array.split(), "--duration", "1.5", "-o", str(tmp_path / name)) == 0
        commands.append(f"replay {name} {array} {flags} -o out.npy")
    command = [sys.executable, "-c", AFTER_COMPILE, *commands]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert [line.split(":")[0] for line in lines[:2]] == ["audio", "iq"]
    assert (lines[2], lines[-1]) == ("missed:", "added:")


def test_the_second_core_compiles_just_what_a_stream_needs():
    """Other types would fill the cache with copies that nothing loads."""
    program = """
import numpy as np, rtbf
from rtbf.cli.head_start import _compile_solver
from rtbf.solvers.bins.algorithm import step
from rtbf.solvers.certificate import branch_and_bound

_compile_solver()
signal = {"kind": "audio", "sample_rate_hz": 8000}
array = {"layout": "ula", "n_sensors": 3, "spacing_m": 0.05}
beams = rtbf.Beamformer({"signal": signal, "array": array, "beam": [{"azimuth_deg": 0, "tuning": "paper"}]})
beams.process(np.random.default_rng(0).standard_normal((8000, 3)))
print("certificates" in beams.status()["counters"], len(step.signatures), len(branch_and_bound.signatures))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["True", "1", "1"]
