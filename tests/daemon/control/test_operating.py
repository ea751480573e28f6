"""Saving and restoring, recording on command, and changes that take long to prepare."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import rtbf
from tests.daemon.harness import AUDIO, FRAME, IQ, faults, scene
from tests.waiting import PATIENCE_S

N = 24 * FRAME
KEPT = {"state_file": "state.json", "restore": True}


def beams(daemon, *keys):
    return [tuple(beam[key] for key in ("name", *keys)) for beam in daemon.client.status()["beams"]]


def test_steering_beams_and_locks_survive_a_restart(rig, cli, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(rig.folder / "state"))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    daemon = rig.start(control={"restore": True})
    for words in "steer -30", "add free", "add more target=distinct", "lock --azimuth 50 --for 99":
        assert cli("ctl", *words.split())[0] == 0
    assert cli("ctl", "save")[:2] == (0, f"saved to {rig.folder}/state/rtbf/daemon.json\n")
    assert json.loads((rig.folder / "state/rtbf/daemon.json").read_text())["version"] == 1
    daemon.client.steer(0, beam="main")
    daemon.stop()

    daemon = rig.start(control={"restore": True})
    assert beams(daemon, "target", "azimuth_deg", "locked_s") == [
        ("main", "direction", -30, None),
        ("free", "active", 50, 99),
        ("more", "distinct", None, None),
    ]
    assert "locked for 99 s" in cli("ctl", "status")[1]
    assert cli("ctl", "unlock")[0] == 0
    assert beams(daemon, "locked_s")[1] == ("free", None)
    daemon.stop()
    assert beams(rig.start(), "azimuth_deg") == [("main", 20)]


def test_a_save_that_fails_leaves_the_last_one_whole(rig, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    client = rig.start(control=KEPT).client
    before = client.save().read_bytes()
    client.steer(5)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        with pytest.raises(rtbf.ControlError, match=r"state\.json: No space left"):
            client.save()
    assert (rig.folder / "state.json").read_bytes() == before != client.save().read_bytes()
    assert not list(rig.folder.glob(".rtbf-*"))


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('{"version": 1, "steered"', "not valid JSON"),
        ("[]", "has no version"),
        ('{"version": 2, "new": 1}', "has version 2, and this rtbf reads 1"),
        ('{"version": 1, "steered": {"main": {"azimuth_deg": 999}}}', "azimuth_deg = 999"),
    ],
)
def test_a_state_that_cannot_be_restored_is_named_and_kept(rig, text, error):
    (rig.folder / "state.json").write_text(text)
    with pytest.raises(rtbf.ConfigError, match=rf"cannot restore .*state\.json: .*{error}"):
        rig.start(control=KEPT)
    assert (rig.folder / "state.json").read_text() == text


@pytest.mark.parametrize("config", [IQ, AUDIO], ids=["iq", "audio"])
def test_a_steered_run_replays_exactly(rig, cli, config):
    samples, feed, tap = scene(N + 50, config["signal"]["kind"]), rig.feed(), rig.tap()
    daemon = rig.start(config, record={"path": "in.sigmf-meta", "rotate_mb": 0.04})
    slow = {"constraint": [{"from_deg": -40, "to_deg": -35, "attenuation_db": 20}]} if config is IQ else {}
    changes = [
        lambda client: client.steer(10),
        lambda client: client.add_beam("b", 30, **slow),
        lambda client: (client.steer(25, beam="b"), client.freeze()),
        lambda client: (client.resume(), client.reload()),
        lambda client: client.reset(),
    ]
    for i, change in enumerate(changes):
        change(daemon.client)
        feed.send(samples, 1250 * i, 1250 * (i + 1))
        daemon.wait_for_input(min(1250 * (i + 1), len(samples)))
    daemon.client.steer(-50)
    daemon.stop()

    parts = sorted(rig.folder.glob("in*.sigmf-meta"))
    assert len(parts) > 1
    assert cli("replay", *parts, "-c", rig.folder / "daemon.toml", "-o", rig.folder / "{beam}.npy")[0] == 0
    np.testing.assert_array_equal(np.load(rig.folder / "main.npy")[:, 0], tap.read(len(samples))[1])
    np.testing.assert_array_equal(np.load(rig.folder / "b.npy")[:, 0], tap.read(0, "b")[1])


def test_recording_starts_and_stops_on_command(rig, cli):
    samples, feed, daemon = scene(N), rig.feed(), rig.start(IQ | {"sink": []})
    path = rig.folder / "take.npy"

    def flow(start, stop):
        feed.send(samples, start, stop)
        return daemon.wait_for_input(stop)

    assert "has no [record]" in cli("ctl", "record")[2]
    assert "nothing is being recorded" in cli("ctl", "record", "stop")[2]
    assert cli("ctl", "record", rig.folder / "take.xyz")[0] == 2
    assert flow(0, 1024)["recording"] is None
    assert cli("ctl", "record", path)[:2] == (0, "done, from sample 1024 on\n")
    assert "already recording" in cli("ctl", "record", "start", path)[2]
    assert flow(1024, 3072)["recording"] == str(path)
    assert cli("ctl", "record", "stop")[0] == 0
    np.testing.assert_array_equal(np.load(path), samples[1024:3072])
    assert flow(3072, 4096)["recording"] is None
    daemon.client.record(path)
    flow(4096, N)
    assert faults(daemon.stop()) == {"refused_commands": 4}
    np.testing.assert_array_equal(np.load(path), samples[1024:3072])
    np.testing.assert_array_equal(np.load(rig.folder / "take.run2.npy"), samples[4096:])


def test_a_constrained_beam_is_compiled_and_started_off_the_loop(rig, monkeypatch):
    from rtbf.solvers import cone_step

    solve, solvers = cone_step.run_clarabel, []

    def watched(problem):
        solvers.append(threading.current_thread().name)
        return solve(problem)

    monkeypatch.setattr(cone_step, "run_clarabel", watched)
    feed, daemon = rig.feed(), rig.start(IQ | {"sink": []})
    # Silence gives the new beam nothing to adapt to, so every solve belongs to its start.
    feed.send(np.zeros((FRAME, 4), np.complex64))
    daemon.wait_for_input(FRAME)
    daemon.client.add_beam("b", 11.5, constraint=[{"from_deg": -50, "to_deg": -31, "attenuation_db": 25}])
    daemon.client.steer(13.5, beam="b")
    assert set(solvers) == {"rtbf-control"}


def test_a_change_that_needs_too_much_memory_is_refused(rig, monkeypatch):
    daemon = rig.start()
    monkeypatch.setattr(rtbf.Beamformer, "reconfigure", lambda *_: np.empty(1 << 62, np.uint8))
    with pytest.raises(rtbf.ControlError, match="out of memory"):
        daemon.client.add_beam("b")
    assert beams(daemon) == [("main",)]


def test_without_fcntl_the_client_reaches_tcp_and_says_what_else_needs(rig):
    address = rig.start(control={"bind": "tcp://127.0.0.1:*"}).addresses["control"]
    program = (
        "import sys; sys.modules['fcntl'] = None; import rtbf\n"
        f"print(rtbf.Client({address!r}).status()['feed']); rtbf.Client()"
    )
    command = [sys.executable, "-c", program]
    result = subprocess.run(command, capture_output=True, text=True, check=False, timeout=PATIENCE_S)
    assert result.stdout == "waiting\n"
    assert "ControlError: finding a local daemon needs Linux or macOS" in result.stderr
