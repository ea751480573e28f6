"""Through real PortAudio, with a virtual card."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from tests.recordings import noise, read
from tests.virtual_card import RATE_HZ
from tests.waiting import wait_for

ARRAY = "--array respeaker-usb-4 --azimuth 45"
TALK = (noise(RATE_HZ, 1, seed=1) + noise(RATE_HZ, 6)) / 8


def play(card, daemon, tmp_path):
    """Play TALK into the array, and return where it starts in the recorded input."""

    def heard():
        samples = np.fromfile(tmp_path / "in.sigmf-data", "<f4")
        return np.flatnonzero(samples[n_before:])[:1] + n_before, len(samples)

    data = tmp_path / "in.sigmf-data"
    n_before = daemon.wait_until(lambda: data.exists() and data.stat().st_size) // 4
    soundfile.write(tmp_path / "talk.wav", TALK, RATE_HZ, "PCM_16")
    card.play(tmp_path / "talk.wav")
    daemon.wait_until(lambda: len(heard()[0]))
    start = heard()[0][0] // 6
    daemon.wait_until(lambda: heard()[1] > 6 * (start + len(TALK)))
    return start


def test_a_wav_played_in_gives_the_beam_that_replay_gives(card, start, replay, tmp_path):
    daemon = start(f"{ARRAY} --device vmic -o live.wav --record in", card.env)
    n_before = play(card, daemon, tmp_path)
    assert daemon.stop()["samples"]["lost"] == {}

    live, rate_hz = soundfile.read(tmp_path / "live.wav")
    # An idle card gives zeros.
    padded = np.pad(TALK, ((n_before, len(live) - n_before - len(TALK)), (0, 0)))
    soundfile.write(tmp_path / "padded.wav", padded, rate_hz, "PCM_16")
    replay(f"padded.wav {ARRAY} -o replayed.wav")
    assert_array_equal(live, soundfile.read(tmp_path / "replayed.wav")[0])
    assert live[n_before : n_before + len(TALK)].std() > TALK.std() / 10


def test_the_daemon_outlives_the_sound_server(card, start, replay, tmp_path):
    daemon = start(f"{ARRAY} --device vmic --play vspk -o live.npy --record in", card.env)
    first = play(card, daemon, tmp_path)
    card.kill()
    daemon.wait_for("soundcard_input_open_failures")
    card.start()
    daemon.wait_for("lost_samples")
    with card.listening(speaker := tmp_path / "speaker.f32"):
        daemon.wait_until(lambda: sum("sound output:" in line["message"] for line in daemon.log) > 1)
        second = play(card, daemon, tmp_path)
        daemon.wait_until(lambda: np.fromfile(speaker, "<f4").any())
    last = daemon.stop()

    recorded = read(tmp_path / "in")
    for at in (first, second):
        assert_array_equal(recorded.samples[at : at + len(TALK)], TALK)
    assert last["samples"]["lost"] == {"device_lost": recorded.blocks[-1].end - len(recorded.samples)}
    assert last["counters"]["soundcard_input_losses"] == last["counters"]["soundcard_input_reopenings"] == 1
    replay(f"in {ARRAY} -o replayed.npy")
    assert_array_equal(np.load(tmp_path / "live.npy"), np.load(tmp_path / "replayed.npy"))


def test_the_daemon_can_wait_for_its_card(card, start, tmp_path):
    source = '[source]\nkind = "soundcard"\ndevice = "vmic"\nwait = true\n'
    (tmp_path / "a.toml").write_text(f'[signal]\nkind = "audio"\n{source}')
    card.kill()
    daemon = start(f"a.toml {ARRAY} -o live.wav", card.env)
    daemon.wait_for("ready")
    card.start()
    daemon.wait_until((tmp_path / "live.wav").exists)
    assert daemon.stop()["samples"]["lost"] == {}
    assert soundfile.info(tmp_path / "live.wav").samplerate == RATE_HZ


PLAYER = """
import json, sys, time
import numpy as np
from rtbf.config.devices import SoundcardSinkConfig
from rtbf.events import Events
from rtbf.sinks.soundcard import SoundcardSink
from rtbf.stream import Block, StreamInfo

events, config = Events(), SoundcardSinkConfig(kind="soundcard", device="vspk", timeout_s=60)
sink = SoundcardSink(config, StreamInfo("audio", 1, 16000.0), events)
ramp, start_s = np.arange(1, 64001, dtype=np.float32)[:, None] / 65536, time.monotonic()
for index in range(0, len(ramp), 256):
    time.sleep(max(start_s + index / 32000 - time.monotonic(), 0))
    sink.write(Block(index, ramp[index : index + 256]), ["main"])
print(json.dumps(events.counts), flush=True)
sys.stdin.read()
sink.close()
"""


def test_playback_keeps_up_with_a_source_whose_clock_is_fast(card, tmp_path):
    """The source takes 2 s over 4 s of a ramp. Were nothing dropped, its end would be heard 2 s late."""

    def played():
        steps = np.fromfile(tmp_path / "speaker.f32", "<f4") * 65536
        return steps[steps > 0]

    command, pipes = [sys.executable, "-c", PLAYER], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with card.listening(tmp_path / "speaker.f32"), subprocess.Popen(command, env=card.env, **pipes) as player:
        counts = json.loads(player.stdout.readline())
        wait_for(lambda: played().max(initial=0) == 64000)
    assert (np.diff(played()) > 0).all()
    assert len(played()) + counts["soundcard_dropped_samples"] == pytest.approx(64000, abs=64)
    # About 2.3 s, with room for a machine that holds the source up.
    assert len(played()) < 3.5 * RATE_HZ


LISTENER = """
import json, sys
from rtbf.config.devices import SoundcardSourceConfig
from rtbf.events import Events
from rtbf.sources.soundcard import SoundcardSource
from rtbf.stream import StreamInfo

events, config = Events(), SoundcardSourceConfig(kind="soundcard", device="vmic", timeout_s=0.5)
source = SoundcardSource(config, StreamInfo("audio", 6, 16000.0), events)
assert source.read(60)
print("listening", flush=True)
while source.read(60).gap_cause != "device_lost":
    pass
source.close()
"""


def test_a_stalled_card_is_noticed_and_reopened(card):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", LISTENER], env=card.env, **pipes) as listener:
        assert listener.stdout.readline() == "listening\n"
        card.server.send_signal(signal.SIGSTOP)
        assert any('"vmic" has' in line for line in listener.stderr)
        card.server.send_signal(signal.SIGCONT)
        assert listener.wait(120) == 0


def test_cards_are_listed_and_a_wrong_name_is_answered_with_the_right_ones(card, start, rtbf_command):
    listing = subprocess.run([*rtbf_command, "devices"], env=card.env, capture_output=True, check=True)
    assert {b"vmic", b"vspk"} <= {line.split()[0] for line in listing.stdout.splitlines()}
    daemon = start(f"{ARRAY} --device absent -o live.wav", card.env)
    assert daemon.process.wait(120) == 2
    assert '"vmic, ALSA"' in daemon.wait_for("failed")["message"]


def test_without_portaudio_only_sound_cards_fail(start, rtbf_command, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import ctypes.util\n"
        "find = ctypes.util.find_library\n"
        "ctypes.util.find_library = lambda name: None if 'portaudio' in name else find(name)\n"
    )
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    daemon = start(f"{ARRAY} -o live.wav", env)
    assert daemon.process.wait(120) == 2
    assert "install libportaudio2" in daemon.wait_for("failed")["message"]
    soundfile.write(tmp_path / "talk.wav", TALK[:2000], RATE_HZ)
    command = [*rtbf_command, "replay", "talk.wav", *ARRAY.split(), "-o", "beam.wav"]
    subprocess.run(command, cwd=tmp_path, env=env, check=True)
    assert soundfile.info(tmp_path / "beam.wav").frames == 2000
