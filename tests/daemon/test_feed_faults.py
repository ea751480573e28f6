"""Every sample is processed or counted, and the daemon carries on when good data returns."""

import json
import tracemalloc
from contextlib import closing

import numpy as np
import pytest
import zmq

from rtbf import limits
from rtbf.config.sockets import ZmqSourceConfig
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.formats import gnuradio
from rtbf.sources.zmq import ZmqSource
from rtbf.stream import Block
from tests.daemon.harness import AUDIO, FRAME, IQ, faults, message, reference, scene
from tests.waiting import wait_for

SAMPLES = scene(40 * FRAME)
N = len(SAMPLES)


def check_output(tap, config, samples, *runs):
    """The output has just the indices in `runs`, and is what the library gives without the rest."""
    expected = reference(config, *(samples[start:stop] for start, stop in runs))[:, 0]
    indices, values = tap.read(len(expected))
    np.testing.assert_array_equal(indices, np.concatenate([np.arange(*run) for run in runs]))
    np.testing.assert_array_equal(values, expected)


@pytest.mark.parametrize("config", [IQ, AUDIO], ids=["iq", "audio"])
def test_gaps_are_counted_by_cause_stay_out_of_the_covariance_and_keep_the_indices(rig, config):
    samples = scene(N, config["signal"]["kind"])
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start(config)
    feed.send(samples, 0, 1000, size=300)
    feed.send(samples, 1100, 3000)
    feed.socket.send_multipart([b"array/", b"{not json", samples[3000:3200].tobytes()])
    feed.send(samples, 3200, 5000)
    feed.send(samples[:, :3], 5000, 5300)
    feed.send(samples, 5300, 7000)
    feed.send(samples, 7000, 7400, sample_rate_hz=123)
    feed.send(scene(N, "audio" if config is IQ else "iq"), 7400, 7900)
    feed.send(samples, 7950)
    daemon.wait_for_input(N)
    status = daemon.stop()
    lost = {"gap": 150, "malformed": 200, "wrong_shape": 300, "wrong_rate": 400, "wrong_type": 500}
    assert status["samples"] == {"in": N, "processed": N - 1550, "lost": lost}
    assert faults(status) == {"malformed_messages": 1}
    check_output(tap, config, samples, (0, 1000), (1100, 3000), (3200, 5000), (5300, 7000), (7950, N))


def test_a_feed_may_start_late_stall_and_go_away(rig, caplog):
    caplog.set_level("INFO", "rtbf")
    tap, daemon = rig.tap(), rig.start(source={"pattern": "pubsub", "stall_s": 0.1, "queue_s": 600})
    wait_for(lambda: "waiting for the feed to start" in caplog.text)
    assert daemon.client.status()["feed"] == "waiting"
    for n_stalls, start in enumerate((1000, 1000 + N // 2), 1):
        feed = rig.feed(zmq.XPUB)
        feed.wait_for_reader()
        feed.send(SAMPLES, start, start + 10 * FRAME, size=N)
        daemon.wait_for(lambda status, n=n_stalls: status["counters"].get("feed_stalls") == n)
        assert daemon.client.status()["feed"] == "stalled"
        feed.socket.close()
        daemon.wait_for(lambda status, n=n_stalls: status["counters"].get("disconnects") == n)
    status = daemon.stop()
    assert status["samples"] == {"in": 30 * FRAME, "processed": 20 * FRAME, "lost": {"gap": 10 * FRAME}}
    assert faults(status) == {"feed_stalls": 2, "feed_resumptions": 1, "disconnects": 2}
    assert "nothing has come from the feed" in caplog.text
    check_output(tap, IQ, SAMPLES, (1000, 1000 + 10 * FRAME), (1000 + 20 * FRAME, 1000 + 30 * FRAME))


@pytest.mark.parametrize("binds", [False, True], ids=["connects", "binds"])
def test_a_sender_of_the_other_pattern_is_named_and_is_no_disconnect(rig, caplog, binds):
    source = {"kind": "zmq", "pattern": "pushpull", "stall_s": 600}
    source["bind" if binds else "connect"] = rig.address("in")
    tap, daemon = rig.tap(), rig.start(IQ | {"source": source})
    if binds:
        feed = rig.feed(connect=rig.address("in"))
        daemon.wait_for(lambda status: "connects" in status["counters"])
    wrong = rig.feed(zmq.PUB, connect=binds and rig.address("in"))
    wait_for(lambda: 'the pattern "pushpull" needs a PUSH socket' in caplog.text)
    wrong.socket.close()
    (feed if binds else rig.feed()).send(SAMPLES)
    check_output(tap, IQ, SAMPLES, (0, N))
    assert faults(daemon.stop()).keys() == {"handshake_failures"}


def test_repeats_and_latecomers_are_skipped(rig):
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start()
    for frame in [0, 1, 2, 2, 3, 1, 5, 4, 6, 7]:
        feed.send(SAMPLES, frame * FRAME, (frame + 1) * FRAME)
    feed.send(SAMPLES, 8 * FRAME - 100)
    daemon.wait_for_input(N)
    status = daemon.stop()
    assert status["samples"] == {"in": N, "processed": N - FRAME, "lost": {"gap": FRAME}}
    assert faults(status) == {"repeated_messages": 3, "late_messages": 1}
    check_output(tap, IQ, SAMPLES, (0, 4 * FRAME), (5 * FRAME, N))


@pytest.mark.parametrize("ids", [("a", "b"), (None, None)], ids=["with ids", "without"])
def test_a_restart_loses_nothing_and_shows_in_the_output(rig, ids):
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start()
    feed.send(SAMPLES, 0, 5000, stream=ids[0])
    feed.send(SAMPLES, stream=ids[1])
    daemon.wait_for_input(5000 + N)
    status = daemon.stop()
    assert status["samples"] == {"in": 5000 + N, "processed": 5000 + N, "lost": {}}
    assert faults(status) == {"feed_restarts": 1}
    check_output(tap, IQ, SAMPLES, (0, 5000), (0, N))
    assert len({header["stream"] for _, header, _ in tap.messages}) == 2


def test_a_new_sender_of_the_very_same_samples_is_a_restart(rig):
    tap, daemon = rig.tap(), rig.start()
    for run in 1, 2:
        feed = rig.feed()
        feed.send(SAMPLES, 2 * FRAME, 5 * FRAME)
        tap.read(run * 3 * FRAME)
        feed.socket.close()
        daemon.wait_for(lambda status, run=run: status["counters"].get("disconnects") == run)
    assert faults(daemon.stop()) == {"feed_restarts": 1, "disconnects": 2}
    check_output(tap, IQ, SAMPLES, *2 * [(2 * FRAME, 5 * FRAME)])


def test_an_oversized_frame_costs_only_a_reconnection(rig, caplog):
    source = {"pattern": "pubsub", "max_message_bytes": 1 << 14, "queue_s": 600}
    feed, tap, daemon = rig.feed(zmq.XPUB), rig.tap(), rig.start(source=source)
    feed.wait_for_reader()
    feed.send(SAMPLES, 0, 1024)
    daemon.wait_for_input(1024)
    feed.send(SAMPLES, 1024, 4096, size=3072)
    feed.wait_for_reader()
    feed.send(SAMPLES, 4096)
    daemon.wait_for_input(N)
    status = daemon.stop()
    assert status["samples"] == {"in": N, "processed": N - 3072, "lost": {"gap": 3072}}
    assert faults(status) == {"disconnects": 1, "oversized_frames": 1}
    assert "a frame of over 16384 bytes" in caplog.text
    check_output(tap, IQ, SAMPLES, (0, 1024), (4096, N))


def test_nan_never_reaches_the_output_or_later_weights(rig):
    spoilt = SAMPLES.copy()
    spoilt[3 * FRAME + 5, 1], spoilt[9 * FRAME, 2] = np.nan, np.inf
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start()
    feed.send(spoilt)
    assert np.isfinite(tap.read(N)[1]).all()
    assert faults(daemon.stop()) == {"non_finite_frames": 2}
    check_output(tap, IQ, spoilt, (0, N))


def test_a_feed_may_state_what_the_configuration_does_not(rig):
    config = IQ | {"array": {"layout": "ula", "n_sensors": 4, "spacing_m": 0.15}}
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start(config)
    feed.send(SAMPLES, 0, 512)
    feed.send(SAMPLES, 512, carrier_hz=1e9)
    daemon.wait_for_input(N)
    status = daemon.stop()
    assert status["samples"] == {"in": N, "processed": N - 512, "lost": {"unknown_signal": 512}}
    check_output(tap, config | {"signal": IQ["signal"] | {"carrier_hz": 1e9}}, SAMPLES, (512, N))


def test_a_retune_is_followed_and_time_goes_with_the_beam(rig):
    config = IQ | {"array": {"layout": "ula", "n_sensors": 4, "spacing_m": 0.15}}
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start(config)
    feed.send(SAMPLES, 0, FRAME, carrier_hz=1e9, time_ns=7)
    feed.send(SAMPLES, FRAME, 2 * FRAME, carrier_hz=9e8)
    tap.read(2 * FRAME)
    assert [(header["carrier_hz"], header["time_ns"]) for _, header, _ in tap.messages] == [
        (1e9, 7),
        (9e8, 256007),
    ]
    assert faults(daemon.stop()) == {"retunes": 1}


def test_samples_at_a_carrier_where_the_constraints_cannot_be_met_are_lost_and_no_others(rig):
    constraint = [{"from_deg": -40, "to_deg": -35, "attenuation_db": 20}]
    beam = [{"azimuth_deg": 20, "constraint": constraint, "solver": "osqp"}]
    array = {"layout": "ula", "n_sensors": 4, "spacing_m": 0.15}
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start(IQ, array=array, beam=beam)
    for frame, carrier_hz in enumerate([1e9, 1e3, 1e9]):
        feed.send(SAMPLES, frame * FRAME, (frame + 1) * FRAME, carrier_hz=carrier_hz)
    np.testing.assert_array_equal(tap.read(2 * FRAME)[0], np.r_[:FRAME, 2 * FRAME : 3 * FRAME])
    assert daemon.stop()["samples"]["lost"] == {"wrong_carrier": FRAME}


def test_gnu_radio_gaps_come_from_the_tag_header_and_go_out_as_tags(rig):
    as_gnuradio = {"format": "gnuradio", "pass_tags": True}
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start(source=as_gnuradio, sink=as_gnuradio)
    for start, stop in (0, 512), (768, 1024):
        feed.socket.send_multipart(gnuradio.encode(b"", Block(start, SAMPLES[start:stop]), True, False))
    out = [gnuradio.read_tags(memoryview(tap.socket.recv())) for _ in range(2)]
    assert [(index, tags) for index, tags, _ in out] == [(i, [(i, "rtbf_index", i)]) for i in (0, 768)]
    assert b"".join(items for *_, items in out) == reference(IQ, SAMPLES[:512], SAMPLES[768:1024]).tobytes()
    assert daemon.stop()["samples"] == {"in": 1024, "processed": 768, "lost": {"gap": 256}}


def test_messages_beyond_the_limits_are_refused_without_a_large_allocation(rig):
    beyond = [
        message(0, SAMPLES[:4], shape=[1 << 40, 4]),
        message(0, SAMPLES[:0], shape=[0, limits.MAX_CHANNELS + 1]),
        message(0, SAMPLES[:4], note="x" * limits.MAX_HEADER_BYTES),
        [b"array/", b"[" * 50_000, b""],
        [b""] * 5000,
    ]
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start()
    tracemalloc.start()
    try:
        for frames in beyond:
            feed.socket.send_multipart(frames)
        daemon.wait_for(lambda status: status["counters"].get("malformed_messages") == len(beyond))
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()
    feed.send(SAMPLES)
    check_output(tap, IQ, SAMPLES, (0, N))
    status = daemon.stop()
    assert (status["samples"]["lost"], faults(status)) == ({}, {"malformed_messages": len(beyond)})


@pytest.mark.parametrize(
    ("tables", "error"),
    [
        ({"array": IQ["array"] | {"n_sensors": limits.MAX_SENSORS + 1}}, "n_sensors = 513"),
        ({"beam": [{"azimuth_deg": 0}] * (limits.MAX_BEAMS + 1)}, "at most 64"),
        ({"signal": {"kind": "iq", "frame_samples": limits.MAX_IQ_FRAME_SAMPLES + 1}}, "frame_samples"),
        ({"covariance": {"window": "sliding", "memory_samples": 1 << 40}}, "the limit is 8 GiB"),
        ({"source": {"max_message_bytes": limits.MAX_MESSAGE_BYTES + 1}}, "max_message_bytes"),
    ],
)
def test_a_configuration_beyond_the_limits_is_refused_without_a_large_allocation(rig, tables, error):
    tracemalloc.start()
    try:
        with pytest.raises(ConfigError, match=error):
            rig.start(**tables)
        assert tracemalloc.get_traced_memory()[1] < 2 * limits.MAX_TEXT_BYTES
    finally:
        tracemalloc.stop()
    rig.start()  # Nothing was left open.


@pytest.mark.parametrize("wire", ["rtbf", "gnuradio"])
@pytest.mark.parametrize(("dtype", "stored", "full_scale"), [("ci16_le", "<i2", 32768), ("ci8", "i1", 128)])
def test_integer_iq_comes_in_and_goes_out(rig, wire, dtype, stored, full_scale):
    config = IQ | {"beam": [{"azimuth_deg": 0, "method": "delay-and-sum"}]}
    parts = np.random.default_rng(0).integers(-full_scale, full_scale, (FRAME, 8)).astype(stored)
    expected = reference(config, (parts / full_scale).view(complex))
    source = {"format": wire} | ({"dtype": dtype} if wire == "gnuradio" else {})
    feed, tap = rig.feed(), rig.tap()
    daemon = rig.start(config, source=source, sink={"format": wire, "dtype": dtype.upper()})
    header = {"v": 1, "index": 0, "dtype": dtype, "shape": [FRAME, 4]}
    feed.socket.send_multipart([b"", json.dumps(header).encode(), parts] if wire == "rtbf" else [parts])
    frames = tap.socket.recv_multipart()
    beam = (np.frombuffer(frames[-1], stored) / full_scale).view(complex)
    np.testing.assert_allclose(beam, expected[:, 0], atol=0.75 / full_scale)
    assert wire == "gnuradio" or json.loads(frames[1])["dtype"] == dtype
    assert "clipped_output_samples" not in daemon.stop()["counters"]


def test_clipping_on_the_way_out_is_counted(rig):
    config = IQ | {"beam": [{"azimuth_deg": 0, "method": "delay-and-sum"}]}
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start(config, sink={"dtype": "ci8"})
    feed.send(SAMPLES, 0, FRAME)
    beam = reference(config, SAMPLES[:FRAME]).view(np.float32)
    np.testing.assert_array_equal(
        np.frombuffer(tap.socket.recv_multipart()[2], "i1"), np.rint(128 * beam).clip(-128, 127).ravel()
    )
    assert daemon.stop()["counters"]["clipped_output_samples"] == (abs(beam) > 1).any(axis=1).sum() > 0


def test_a_source_says_why_it_refuses_a_feed_until_a_message_is_good(rig):
    feed = rig.feed()
    table = ZmqSourceConfig(kind="zmq", connect=rig.address("in"), pattern="pushpull", topic="array/")
    with closing(ZmqSource(table, Events())) as source:
        for frames, reason in ([b"beam/", b"", b""], "source.topic"), ([b"array/", b"{", b""], "JSON"):
            feed.socket.send_multipart(frames)
            wait_for(lambda reason=reason: source.read(0.01) or reason in (source.refusal or ""))
        feed.send(SAMPLES, 0, FRAME)
        assert (wait_for(lambda: source.read(0.01)).end, source.refusal) == (FRAME, None)


def test_a_vector_length_that_contradicts_the_array_is_refused(rig):
    with pytest.raises(ConfigError, match=r"source\.vlen = 5: the array has 4 channels"):
        rig.start(source={"format": "gnuradio", "vlen": 5})
