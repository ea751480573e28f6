"""Where the default control socket goes, whatever the environment."""

import os
import socket

import pytest

import rtbf
from rtbf.daemon.control.discovery import claim_address
from rtbf.errors import RunError
from tests.daemon.harness import faults


@pytest.mark.parametrize("variable", ["RUNTIME_DIRECTORY", "XDG_RUNTIME_DIR", "TMPDIR"])
@pytest.mark.parametrize("flaw", ["absent", "a file", "too long", "open"])
def test_a_folder_that_will_not_do_is_passed_over(rig, monkeypatch, variable, flaw):
    given = rig.folder / {"absent": "no/such", "too long": "x" * 100}.get(flaw, "given")
    if flaw == "a file":
        given.touch()
    elif flaw == "too long":
        given.mkdir(0o700)
    elif flaw == "open":
        for folder in given, given / "rtbf", given / f"rtbf-{os.getuid()}":
            folder.mkdir()
            folder.chmod(0o755)
    monkeypatch.delenv("XDG_RUNTIME_DIR")
    monkeypatch.setenv(variable, str(given))
    with claim_address("site") as address:
        assert address == rig.address(f"rtbf-{os.getuid()}/site.sock")


def test_a_long_name_is_cut_to_fit(rig, monkeypatch):
    session = rig.folder / ("x" * (77 - len(str(rig.folder))))
    session.mkdir()
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(session))
    rig.start(name="the roof of the old observatory")
    assert rtbf.Client("the_roof_o").freeze() == 0


def test_with_no_folder_only_a_daemon_that_asked_for_control_fails(rig, monkeypatch):
    monkeypatch.delenv("XDG_RUNTIME_DIR")
    monkeypatch.setattr("rtbf.daemon.control.discovery._SHARED_FOLDER", rig.folder / "absent")
    with pytest.raises(RunError, match="needs a private, writable folder"):
        rig.start(control={"enabled": True})
    status = rig.start().stop()
    assert (faults(status), "control" in status["addresses"]) == ({"control_failures": 1}, False)


def test_the_socket_of_a_killed_daemon_is_not_listed_and_is_taken_over(rig, cli):
    (rig.folder / "rtbf").mkdir(0o700)
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(rig.folder / "rtbf/daemon.sock"))
    assert cli("ctl", "list")[:2] == (0, "")
    rig.start()
    assert rtbf.Client("daemon").freeze() == 0
