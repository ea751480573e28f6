import os
import shutil
import subprocess
import sys
from ctypes.util import find_library
from pathlib import Path

import pytest

from rtbf.counters import FAULTS, ROUTINE
from rtbf.events import Events

ROOT = Path(__file__).resolve().parent.parent
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _has_gnuradio():
    python = Path("/usr/bin/python3")
    probe = [python, "-c", "from gnuradio import zeromq"]
    return python.exists() and subprocess.run(probe, capture_output=True, check=False).returncode == 0


_PROBES = {
    "gnuradio": _has_gnuradio,
    "libportaudio2": lambda: find_library("portaudio"),
    "pulseaudio": lambda: all(map(shutil.which, ("pulseaudio", "pactl", "aplay"))),
    "sox": lambda: shutil.which("sox"),
    "systemd": lambda: shutil.which("systemd-analyze"),
    "chromium": lambda: all(map(shutil.which, ("chromium", "chromedriver"))),
}


@pytest.fixture(scope="session")
def require():
    """require("gnuradio") skips the test without that system package, or fails it in CI."""

    def check(*packages):
        for package in packages:
            if not _PROBES[package]():
                stop = pytest.fail if os.environ.get("CI") else pytest.skip
                stop(f"needs the system package {package}; .ci/run lists what to install")

    return check


@pytest.fixture(scope="session")
def shared_data():
    """The folder of third-party recordings, which are not part of the repository."""
    folder = Path(os.environ.get("RTBF_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs third-party recordings; set RTBF_TEST_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def rtbf_command():
    return [sys.executable, "-m", "rtbf"]


@pytest.fixture(autouse=True)
def _only_declared_counters(monkeypatch):
    """Catches the names that are put together at run time, which no search of the source can."""
    count = Events.count

    def checked(self, name, *arguments, **options):
        assert name in ROUTINE or name in FAULTS, f"declare {name} in rtbf/counters.py"
        count(self, name, *arguments, **options)

    monkeypatch.setattr(Events, "count", checked)
