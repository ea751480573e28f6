import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from rtbf.cli.main import main
from tests.daemon.harness import Rig
from tests.waiting import PATIENCE_S


@pytest.fixture
def rig(monkeypatch):
    # pytest's own folders can be too deep for an ipc address.
    with tempfile.TemporaryDirectory(prefix="rtbf-") as folder, closing(Rig(Path(folder))) as rig:
        monkeypatch.setenv("XDG_RUNTIME_DIR", folder)
        monkeypatch.delenv("RUNTIME_DIRECTORY", raising=False)
        monkeypatch.delenv("NOTIFY_SOCKET", raising=False)
        monkeypatch.setattr("rtbf.daemon.control.discovery._SERVICE_FOLDER", Path(folder, "none"))
        monkeypatch.setattr("rtbf.daemon.control.discovery._SHARED_FOLDER", Path(folder))
        monkeypatch.delenv("TMPDIR", raising=False)
        # On a busy machine, a loop in this process would be taken for stuck, and give a stale status.
        for name in "_PATIENCE_S", "_STATUS_PATIENCE_S":
            monkeypatch.setattr(f"rtbf.daemon.control.desk.{name}", PATIENCE_S)
        yield rig


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs a command in this process, and returns its exit code, its output and its error."""
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*words):
        capsys.readouterr()
        return main(list(map(str, words))), *capsys.readouterr()

    return run
