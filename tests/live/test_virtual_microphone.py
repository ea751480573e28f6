"""Other programs record the beam from a real PulseAudio server."""

import subprocess
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

from rtbf.config.devices import VirtualMicrophoneConfig
from rtbf.errors import RunError
from rtbf.events import Events
from rtbf.sinks.open import open_sink
from rtbf.stream import Block, StreamInfo
from tests.recordings import noise
from tests.waiting import wait_for

BARE = "--input - --datatype rf32_le --sample-rate 16000 --array respeaker-usb-4 --azimuth 45"


def pactl(*words):
    return subprocess.run(["pactl", *words], capture_output=True, text=True, check=True).stdout


def microphones():
    names = [line.split("\t")[1] for line in pactl("list", "short", "sources").splitlines()]
    return [name for name in names if not name.endswith(".monitor")]


@pytest.fixture(autouse=True)
def _on_the_private_server(card, monkeypatch):
    for name, value in card.env.items():
        monkeypatch.setenv(name, value)


@contextmanager
def recording(name, path):
    """Yield a function that returns what has been recorded so far."""
    command = f"parec -d {name} --raw --format=float32le --rate=16000 --channels=1 --latency-msec=10".split()
    with path.open("wb") as file, subprocess.Popen(command, stdout=file) as recorder:
        try:
            wait_for(lambda: pactl("list", "short", "source-outputs"))
            yield lambda: np.fromfile(path, "<f4")
        finally:
            recorder.kill()


def microphone(events=None, **keys):
    config = VirtualMicrophoneConfig(kind="virtual-microphone", **keys)
    return closing(open_sink(config, StreamInfo("audio", 2, 16000), events or Events()))


def test_a_program_records_the_beam_and_the_microphone_goes_with_the_daemon(start, card, tmp_path):
    daemon = start(f"{BARE} --virtual-microphone -o beam.wav", card.env, stdin=subprocess.PIPE)
    daemon.wait_for("ready")
    assert microphones() == ["rtbf"]
    with recording("rtbf", tmp_path / "heard") as heard:
        for seed in range(16):
            daemon.process.stdin.write((0.1 * noise(1024, 6, seed=seed)).tobytes())
            daemon.process.stdin.flush()
            daemon.wait_until(lambda seed=seed: len(heard()) >= 1024 * (seed - 1))
        assert "virtual_microphone_dropped_samples" not in daemon.stop()["counters"]
    assert_allclose(heard()[:14000], soundfile.read(tmp_path / "beam.wav")[0][:14000], atol=1e-7)
    assert microphones() == []
    assert not list(Path(card.env["XDG_RUNTIME_DIR"]).glob("rtbf-microphone-*"))


def test_it_goes_after_kill_9_too(start, card):
    daemon = start(f"{BARE} --virtual-microphone Desk", card.env, stdin=subprocess.PIPE)
    daemon.wait_until(lambda: microphones() == ["Desk"] and daemon.log)
    daemon.process.kill()
    wait_for(lambda: not microphones())


def test_a_name_in_use_is_refused_and_one_that_was_left_behind_is_taken_over(tmp_path):
    with microphone(name="Meeting room é"):
        assert "Description: Meeting room é" in pactl("list", "sources")
        with pytest.raises(RunError, match="already; name this one"):
            microphone(name="Meeting room é")
    (folder := tmp_path / "rtbf-microphone-left").mkdir()
    pactl("load-module", "module-pipe-source", f"source_name=rtbf file='{folder}/samples'")
    with microphone():
        assert microphones() == ["rtbf"]
        assert str(folder) not in pactl("list", "short", "modules")


def test_a_program_that_comes_late_hears_the_present_of_the_chosen_beam(tmp_path):
    events = Events()
    with microphone(events, beam="b", gain_db=-20) as sink:
        pactl("suspend-source", "rtbf", "1")
        for k in range(1, 200):
            sink.write(Block(0, np.full((256, 2), [0, k / 100], np.float32)), "ab")
        with recording("rtbf", tmp_path / "heard") as heard:
            pactl("suspend-source", "rtbf", "0")
            wait_for(lambda: sink.write(Block(0, np.full((16, 2), [0, 2], np.float32)), "ab") or len(heard()))
    assert 0.188 < heard()[0] < 0.201
    assert events.counts == {}


def test_it_returns_when_the_sound_server_does(card, tmp_path):
    events, block = Events(), Block(0, np.full((160, 1), 0.25, np.float32))
    with microphone(events) as sink:
        card.kill()
        sink.write(block, "a")
        card.start()
        wait_for(microphones)
        with recording("rtbf", tmp_path / "heard") as heard:
            wait_for(lambda: sink.write(block, "a") or len(heard()))
    assert (heard() == 0.25).all()
    assert events.counts == {"virtual_microphone_losses": 1}
    assert microphones() == []


def test_what_is_missing_is_named(card, monkeypatch, tmp_path):
    card.kill()
    with pytest.raises(RunError, match=r"Connection refused.*needs PulseAudio, or PipeWire"):
        microphone()
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RunError, match="the program pactl"):
        microphone()
