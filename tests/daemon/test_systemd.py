import select
import shutil
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import rtbf
from rtbf.pipeline.pipeline import Pipeline
from tests.conftest import ROOT
from tests.daemon.harness import FRAME, IQ, reference, scene
from tests.waiting import PATIENCE_S

SAMPLES = scene(8 * FRAME)
UNIT = ROOT / "configs/rtbf.service"


@pytest.fixture
def manager(rig, monkeypatch):
    """The socket on which systemd listens to a service."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(str(rig.folder / "notify"))
        listener.settimeout(3 * PATIENCE_S)
        monkeypatch.setenv("NOTIFY_SOCKET", str(rig.folder / "notify"))
        yield listener


def heard_until(manager, last):
    return [message.decode() for message in iter(lambda: manager.recv(256), last.encode())]


def test_the_watchdog_is_fed_by_the_loop_alone(rig, manager, monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "1000")
    monkeypatch.setattr("rtbf.daemon.control.desk._STATUS_PATIENCE_S", 0.1)
    stuck, released = threading.Event(), threading.Event()
    monkeypatch.setattr(Pipeline, "push", lambda *_: (stuck.set(), released.wait(PATIENCE_S)))
    feed, daemon = rig.feed(), rig.start()
    assert heard_until(manager, "STATUS=feed: waiting") == ["READY=1", "WATCHDOG=1"]
    feed.send(SAMPLES, 0, FRAME)
    assert stuck.wait(PATIENCE_S)
    while select.select([manager], [], [], 0)[0]:
        manager.recv(256)
    daemon.wait_for(lambda status: status["loop_age_s"] > 0.6)
    assert not select.select([manager], [], [], 0)[0]
    released.set()
    assert heard_until(manager, "STATUS=feed: flowing") == ["WATCHDOG=1"]
    daemon.service.stop.set()
    assert set(heard_until(manager, "STOPPING=1")) <= {"WATCHDOG=1"}


def test_it_starts_from_a_read_only_install_with_no_cache(rig, manager, monkeypatch):
    # Permissions do not stop root, so a file stands wherever a cache folder could be made.
    package, nowhere = rig.folder / "opt/rtbf", rig.folder / "nowhere"
    shutil.copytree(Path(rtbf.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocker in [nowhere, *(path.with_name("__pycache__") for path in package.rglob("__init__.py"))]:
        blocker.touch()
    installed = sorted(package.rglob("*"))
    (rig.folder / "run").mkdir(0o700)
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(rig.folder / "run"))
    env = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "XDG_RUNTIME_DIR"], str(nowhere))
    env |= {"NUMBA_CACHE_DIR": None, "PYTHONSAFEPATH": "1", "PYTHONPATH": str(package.parent)}
    feed, tap, daemon = rig.feed(), rig.tap(), rig.spawn(rig.write_config(name="rtbf"), env=env)

    assert heard_until(manager, "READY=1") == []
    assert "ready" in [line.get("event") for line in daemon.log]
    assert "no writable cache folder" in daemon.log[0]["message"]
    assert rtbf.Client(timeout_s=PATIENCE_S).reload() == 0
    feed.send(SAMPLES)
    np.testing.assert_allclose(tap.read(len(SAMPLES))[1], reference(IQ, SAMPLES)[:, 0], atol=1e-3)
    assert daemon.stop() == 0
    assert sorted(package.rglob("*")) == installed


def test_systemd_accepts_the_unit(tmp_path, require):
    require("systemd")
    copy = tmp_path / UNIT.name
    copy.write_text(UNIT.read_text().replace("/opt/rtbf/bin/rtbf", f"{sys.executable} -m rtbf"))
    result = subprocess.run(["systemd-analyze", "verify", copy], capture_output=True, text=True, check=False)
    assert (result.returncode, [line for line in result.stderr.splitlines() if UNIT.name in line]) == (0, [])
