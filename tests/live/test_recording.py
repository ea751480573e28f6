"""A daemon records its feed, mostly a KrakenSDR's, and the recording gives its beams again."""

import itertools
import resource

import numpy as np
import pytest
import sigmf
import soundfile
from numpy.testing import assert_array_equal

from rtbf import Client
from rtbf.config.devices import RecordConfig
from rtbf.config.load import load_config
from rtbf.events import Events
from rtbf.pipeline.pipeline import Pipeline
from rtbf.sinks.file import InputRecorder, open_writer
from rtbf.stream import Block, StreamInfo
from tests.heimdall_server import HANG_UP, HeimdallServer
from tests.recordings import heimdall_frame, noise, read
from tests.waiting import wait_for

ARRAY = "--array kraken-circle --spacing 0.15 --azimuth 0"
N = 20_000
"""Samples a frame, which the beamformer's own frames do not divide."""


def antennas(counter, carrier_hz=433_920_000):
    """Return a target at azimuth 0, and what the antennas receive of it beside a jammer at 100 degrees."""
    places_m = 0.15 / (2 * np.sin(np.pi / 5)) * np.exp(-2j * np.pi * np.arange(5) / 5)
    leads_m = (np.exp(-1j * np.radians([[0], [100]])) * (places_m - places_m[0])).real
    waves = noise(N, 7, "iq", seed=counter) * [0.01, 0.1, *[0.001] * 5]
    received = waves[:, :2] @ np.exp(2j * np.pi * carrier_hz * leads_m / 299_792_458) + waves[:, 2:]
    return waves[:, 0], received.astype(np.complex64)


def frame(counter, carrier_hz=433_920_000, **fields):
    return heimdall_frame(antennas(counter, carrier_hz)[1], counter, carrier_hz=carrier_hz, **fields)


def n_recorded(folder):
    return sum(path.stat().st_size for path in folder.glob("in.*sigmf-data")) // 40


def test_losses_a_reconnection_a_retune_and_a_restart_replay_to_the_live_beam(start, replay, tmp_path):
    script = [
        *(frame(0), frame(1), frame(3)),
        *(frame(4)[:-99], HANG_UP, frame(5)),
        *(frame(6, 868_000_000, frame_type=3, noise=1), frame(7, 868_000_000, iq_sync=0)),
        *(frame(8, 868_000_000), frame(9, 868_000_000)),
        *(HANG_UP, frame(0, 868_000_000)),
    ]
    (tmp_path / "a.toml").write_text('[signal]\nkind = "iq"\n[record]\npath = "in"\nrotate_s = 0.03\n')
    with HeimdallServer(script) as server:
        daemon = start(f"a.toml {ARRAY} --kraken 127.0.0.1:{server.port} -o live.sigmf-meta")
        daemon.wait_until(lambda: n_recorded(tmp_path) == 8 * N)
        last = daemon.stop()

    assert last["samples"]["lost"] == {"kraken_lost_frames": 2 * N, "kraken_calibration": N}
    expected = {"kraken_disconnects": 2, "kraken_unsynchronised_frames": 1, "retunes": 1, "feed_restarts": 1}
    assert last["counters"].items() >= expected.items()
    live = read(tmp_path / "live")
    assert live.spans == [(0, 2 * N), (3 * N, 4 * N), (5 * N, 6 * N), (7 * N, 10 * N), (10 * N, 11 * N)]
    # The jammer is 20 dB above the target at each antenna.
    for counter, at in ((1, N), (9, 6 * N)):
        target = antennas(counter)[0]
        assert np.std(live.samples[at : at + N, 0] - target) < 0.3 * np.std(target)

    parts = sorted(tmp_path.glob("in.*.sigmf-meta"))
    assert len(parts) == 3
    for part in parts:
        sigmf.fromfile(part).validate()
    replay(f"in {ARRAY} -o replayed.sigmf-meta")
    replayed = read(tmp_path / "replayed")
    assert replayed.spans == live.spans
    assert_array_equal(replayed.samples, live.samples)


def test_after_kill_9_the_recordings_open_and_agree(start, replay, tmp_path):
    """The feed is in full flow, so the kill may come in the middle of any write."""
    with HeimdallServer([frame(counter) for counter in range(60)]) as server:
        daemon = start(f"{ARRAY} --kraken 127.0.0.1:{server.port} -o live.wav --record in")
        n_seen = daemon.wait_until(lambda: (n := n_recorded(tmp_path)) >= 4 * N and n)
        daemon.wait_until(
            lambda: (tmp_path / "live.wav").exists() and (tmp_path / "live.wav").stat().st_size > 16 * N
        )
        daemon.process.kill()

    recorded = read(tmp_path / "in").samples
    assert len(recorded) >= n_seen
    sent = np.concatenate([antennas(counter)[1] for counter in range(len(recorded) // N + 1)])
    assert_array_equal(recorded, sent[: len(recorded)])
    replay(f"in {ARRAY} -o replayed.npy")
    live = read(tmp_path / "live.wav", 1, "iq").samples
    n_common = min(len(live), len(recorded) - 1024)
    assert_array_equal(live[:n_common], np.load(tmp_path / "replayed.npy")[:n_common])


def test_kill_9_costs_a_paced_feed_less_than_a_second(start, tmp_path):
    (tmp_path / "a.toml").write_text('[signal]\nkind = "audio"\n[source]\nkind = "simulator"\n')
    daemon = start(
        "a.toml --array respeaker-usb-4 --sample-rate 16000 --azimuth 0 -o live.wav --record in.wav"
    )
    client = Client(daemon.wait_for("ready")["addresses"]["control"], timeout_s=60)
    n_processed = daemon.wait_until(lambda: (n := client.status()["samples"]["processed"]) > 20_000 and n)
    daemon.process.kill()
    daemon.process.wait()
    for name in ("in.wav", "live.wav"):
        assert len(soundfile.read(tmp_path / name)[0]) > n_processed - 16000


def test_a_full_disk_ends_the_daemon_with_its_cause_and_leaves_the_recording_whole(start, tmp_path):
    with HeimdallServer([]) as server:
        daemon = start(f"{ARRAY} --kraken 127.0.0.1:{server.port} -o live.npy --record in")
        daemon.wait_for("ready")
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (100 * N, 100 * N))
        frames = map(frame, itertools.count())
        wait_for(lambda: daemon.process.poll() is not None or server.script.append(next(frames)), 30)
    assert daemon.process.returncode == 1
    assert "cannot write in.sigmf-data: File too large" in daemon.wait_for("failed")["message"]
    recorded = read(tmp_path / "in")
    assert_array_equal(recorded.samples, np.concatenate([antennas(0)[1], antennas(1)[1]]))
    assert recorded.counts == {}


@pytest.mark.parametrize("kind", ["iq", "audio"])
def test_shed_load_is_shed_again_in_replay(replay, tmp_path, kind):
    text = f'[signal]\nkind = "{kind}"\nsample_rate_hz = 16000\n' + "carrier_hz = 1e9\n" * (kind == "iq")
    text += '[array]\nlayout = "ula"\nn_sensors = 4\nspacing_m = 0.1\n[[beam]]\nazimuth_deg = 10\n'
    (tmp_path / "a.toml").write_text(text)
    events, info = Events(), StreamInfo(kind)
    recorder = InputRecorder(RecordConfig(path=tmp_path / "in"), info, events, lossless=True)
    output = open_writer(tmp_path / "live.npy", info, events)
    pipeline = Pipeline(load_config(tmp_path / "a.toml"), [output], events, recorder)
    for index, refresh_every in ((0, 8), (5000, 2), (12_000, 4), (17_000, 1)):
        pipeline.push(Block(index, noise(5000, 4, kind, seed=index)))
        pipeline.beamformer.refresh_every = refresh_every
    pipeline.finish()
    recorder.close()
    output.close()
    replay("in -c a.toml -o replayed.npy")
    assert_array_equal(np.load(tmp_path / "live.npy"), np.load(tmp_path / "replayed.npy"))
