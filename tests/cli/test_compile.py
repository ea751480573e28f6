"""Filling the kernel cache ahead of time."""

import subprocess
import sys

from tests.cli.scenes import rtbf

NEVER_COMPILES = """
import sys
from rtbf.cli.main import main
from rtbf.kernels.compiler import before_compiling

with before_compiling(lambda: sys.exit("a kernel was compiled")):
    sys.exit(main(sys.argv[1:]))
"""


def test_after_it_no_replay_compiles_anything(tmp_path, capsys):
    assert rtbf("compile") == 0
    assert [line.split(":")[0] for line in capsys.readouterr().out.splitlines()] == ["audio", "iq"]
    radio = ["--array", "kraken-circle", "--spacing", "0.2", "--carrier", "7e8"]
    for name, array, flags in (
        ("a.wav", ["--array", "respeaker-usb-4"], ["--target", "distinct", "--dereverberate", "--echo"]),
        ("a.sigmf-meta", radio, ["--target", "below-noise"]),
        ("b.sigmf-meta", radio, ["--target", "active", "--subbands", "16"]),
    ):
        path, array = str(tmp_path / name), [*array, "--azimuth", "40"]
        assert rtbf("simulate", *array, "--duration", "1.5", "-o", path) == 0
        command = [
            sys.executable,
            "-c",
            NEVER_COMPILES,
            "replay",
            path,
            *array,
            *flags,
            "-o",
            tmp_path / "out.npy",
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
        assert done.returncode == 0, done.stderr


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
