"""Every queue is bounded, a slow subscriber stalls nothing, and overload costs adaptation before samples."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

import rtbf
from rtbf.config.sockets import ZmqSourceConfig
from rtbf.daemon.governor import MAX_REFRESH_EVERY, Governor
from rtbf.dsp import beamformer
from rtbf.events import Events
from rtbf.sources.zmq import ZmqSource
from tests.daemon.harness import FRAME, IQ, faults, message, reference, scene
from tests.waiting import wait_for

SAMPLES = scene(64 * FRAME)
N = len(SAMPLES)


class Gate:
    """Stands in for a slow processor: each block waits here for a pass."""

    def __init__(self, monkeypatch):
        self.passes, self.refresh_every = threading.Semaphore(0), []
        process = beamformer.Beamformer.process

        def gated(former, *arguments):
            self.refresh_every.append(former.refresh_every)
            assert self.passes.acquire(timeout=200)
            return process(former, *arguments)

        monkeypatch.setattr(beamformer.Beamformer, "process", gated)


def test_a_subscriber_that_never_reads_stalls_nothing_and_holds_little(rig):
    sinks = [
        {"kind": "zmq", "bind": rig.address("pub"), "queue_bytes": 1 << 18},
        {"kind": "zmq", "bind": rig.address("out"), "pattern": "pushpull"},
    ]
    samples = scene(1 << 19)
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start(IQ | {"sink": sinks})
    sluggard = rig.subscriber(rig.address("pub"), rcvhwm=1)
    feed.send(samples, size=8192)
    np.testing.assert_array_equal(tap.read(len(samples))[1], reference(IQ, samples)[:, 0])
    status = daemon.client.status()
    assert (status["samples"]["processed"], faults(status)) == (len(samples), {})
    n_bytes = 0
    while sluggard.socket.poll(200):
        n_bytes += len(sluggard.socket.recv_multipart()[2])
    assert 0 < n_bytes < 1 << 20  # Of 4 MiB. The kernel's buffer comes on top of the queue.


def test_push_and_pull_wait_instead_and_lose_nothing(rig):
    small = {"queue_bytes": 1 << 14}
    samples, index = scene(1 << 18), 0
    feed, daemon = rig.feed(sndhwm=4), rig.start(source=small, sink=small)
    feed.send(samples, 0, FRAME)
    assert daemon.wait_for(lambda status: status["feed"] == "blocked")["samples"]["processed"] == FRAME
    for index in range(FRAME, len(samples), FRAME):
        if not feed.socket.poll(500, zmq.POLLOUT):
            break
        feed.send(samples, index, index + FRAME)
    assert index < len(samples) // 4, "the daemon took input without bound"
    assert daemon.client.freeze() == daemon.client.resume() == FRAME
    tap = rig.tap()
    sender = threading.Thread(target=feed.send, args=(samples, index))
    sender.start()
    values = tap.read(len(samples))[1]
    sender.join()
    np.testing.assert_array_equal(values, reference(IQ, samples)[:, 0])
    status = daemon.stop()
    assert (status["samples"]["lost"], status["refresh_every"], faults(status)) == ({}, 1, {})


def overloaded(rig, monkeypatch, n_queued):
    """Start a daemon with room for 16 frames, which is held on its first until `n_queued` have come."""
    gate, collected = Gate(monkeypatch), threading.Event()
    source = {"pattern": "pubsub", "queue_bytes": 16 * (SAMPLES[:FRAME].nbytes + 1024), "queue_s": 600}
    feed, tap, daemon = rig.feed(zmq.XPUB), rig.tap(), rig.start(source=source)
    collect = ZmqSource._collect

    def collect_the_burst(source):
        while gate.refresh_every and not collected.is_set() and len(source._queue) < n_queued:
            collect(source)
        if gate.refresh_every:
            collected.set()

    monkeypatch.setattr(ZmqSource, "_collect", collect_the_burst)
    monkeypatch.setattr("rtbf.sources.zmq._COLLECT_EVERY_S", 0.0)
    feed.wait_for_reader()
    feed.send(SAMPLES, 0, FRAME, stream="a")
    wait_for(lambda: gate.refresh_every)
    return feed, tap, daemon, gate


@pytest.mark.parametrize(("n_queued", "n_dropped"), [(8, 0), (17, 9)])
def test_overload_costs_refreshes_first_and_samples_last(rig, monkeypatch, caplog, n_queued, n_dropped):
    feed, tap, daemon, gate = overloaded(rig, monkeypatch, n_queued)
    n_sent = (1 + n_queued) * FRAME
    feed.send(SAMPLES, FRAME, n_sent)
    gate.passes.release(1000)
    indices, values = tap.read(n_sent - n_dropped * FRAME)
    status = daemon.wait_for(lambda status: status["refresh_every"] == 1)

    lost = {"overload": n_dropped * FRAME} if n_dropped else {}
    assert status["samples"] == {"in": n_sent, "processed": len(values), "lost": lost}
    assert faults(status) == {"overloads": 1, "overload_recoveries": 1}
    assert "weights are refreshed on one frame in 4" in caplog.text
    np.testing.assert_array_equal(indices, np.r_[:FRAME, (1 + n_dropped) * FRAME : n_sent])
    schedule, twin = list(gate.refresh_every), rtbf.Beamformer.from_config(IQ)
    assert schedule[:3] == [1, 1, 4]
    for frame, out, twin.refresh_every in zip(
        indices.reshape(-1, FRAME), values.reshape(-1, FRAME), schedule, strict=True
    ):
        np.testing.assert_array_equal(out, twin.process(SAMPLES[frame])[:, 0])


def test_a_restart_among_the_dropped_samples_hides_none_of_them(rig, monkeypatch):
    feed, tap, daemon, gate = overloaded(rig, monkeypatch, 17)
    feed.send(SAMPLES, FRAME, 5 * FRAME, stream="a")
    feed.send(SAMPLES, 0, 13 * FRAME, stream="b")
    gate.passes.release(1000)
    np.testing.assert_array_equal(tap.read(9 * FRAME)[0], np.r_[:FRAME, 5 * FRAME : 13 * FRAME])
    assert daemon.stop()["samples"] == {
        "in": 18 * FRAME,
        "processed": 9 * FRAME,
        "lost": {"overload": 9 * FRAME},
    }


def test_the_input_queue_is_bounded_in_time(rig, monkeypatch):
    clock, dropped, feed = SimpleNamespace(monotonic=lambda: 0.0), [], rig.feed(zmq.XPUB)
    monkeypatch.setattr("rtbf.sources.zmq.time", clock)
    with closing(ZmqSource(ZmqSourceConfig(kind="zmq", connect=rig.address("in")), Events())) as source:
        source.on_drop = dropped.append
        wait_for(lambda: source.read(0.01) or feed.socket.poll(0))
        feed.send(SAMPLES, 0, 5 * FRAME)
        wait_for(lambda: source._collect() or len(source._queue) == 5)
        clock.monotonic = lambda: 1.9
        assert source.read(0).index == 0
        clock.monotonic = lambda: 2.1
        assert source.read(0).index == 4 * FRAME
    assert [block.index for block in dropped] == [FRAME, 2 * FRAME, 3 * FRAME]


def test_the_governor_reaches_its_limit_before_the_queue_is_full_and_then_eases_off():
    events = Events()
    governor = Governor(events)
    steps = [governor.update(0.001 * i, 0.5, fill) for i, fill in enumerate(np.arange(0, 0.9, 0.0625))]
    assert steps == [1, 1, 1, 1, 2, 2, 4, 4, 8, 8, 16, 16, 32, 32, MAX_REFRESH_EVERY]
    assert [governor.update(now, 0.99, 0.0) for now in range(1, 4)] == [64] * 3
    assert [governor.update(now, 0.3, 0.0) for now in range(4, 11)] == [32, 16, 8, 4, 2, 1, 1]
    assert [governor.update(now / 4, 0.95, None) for now in range(44, 49)] == [2, 2, 4, 4, 8]
    assert events.counts == {"overloads": 9, "overload_recoveries": 1}


def test_nothing_is_copied_between_the_socket_and_the_kernel(rig, monkeypatch):
    from rtbf.dsp.iq import engine

    hops, form_beams = [], engine.form_beams
    feed, tap, _ = rig.feed(), rig.tap(), rig.start()
    monkeypatch.setattr(engine, "form_beams", lambda hop, *rest: (hops.append(hop), form_beams(hop, *rest)))
    feed.socket.send_multipart(message(0, SAMPLES))
    tap.read(N)
    for owner in hops:
        while isinstance(owner, np.ndarray | memoryview):
            owner = owner.base if isinstance(owner, np.ndarray) else owner.obj
        assert isinstance(owner, zmq.Frame)
    assert len(hops) == N // FRAME


def test_what_a_stop_leaves_in_the_input_queue_is_counted(rig, monkeypatch):
    monkeypatch.setattr("rtbf.daemon.loop._FLUSH_S", -1.0)
    feed, _, daemon, gate = overloaded(rig, monkeypatch, 5)
    feed.send(SAMPLES, FRAME, 6 * FRAME)
    daemon.service.stop.set()
    gate.passes.release()
    assert daemon.stop()["samples"] == {"in": 6 * FRAME, "processed": FRAME, "lost": {"shutdown": 5 * FRAME}}


def test_a_long_message_holds_up_neither_a_command_nor_a_stop(rig, monkeypatch):
    monkeypatch.setattr("rtbf.daemon.loop._FLUSH_S", -1.0)
    samples, gate, piece = scene(1 << 16), Gate(monkeypatch), 8192
    feed, tap, daemon = rig.feed(), rig.tap(), rig.start()
    feed.send(samples, size=len(samples))
    wait_for(lambda: gate.refresh_every)
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(daemon.client.resume)
        wait_for(lambda: daemon.service.controls._jobs)
        gate.passes.release()
        assert answer.result() == piece
    wait_for(lambda: len(gate.refresh_every) == 2)
    daemon.service.stop.set()
    gate.passes.release()
    lost = {"shutdown": len(samples) - 2 * piece}
    assert daemon.stop()["samples"] == {"in": len(samples), "processed": 2 * piece, "lost": lost}
    gate.passes.release()  # For the reference.
    np.testing.assert_array_equal(tap.read(2 * piece)[1], reference(IQ, samples[: 2 * piece])[:, 0])


def test_a_stop_says_if_a_reader_left_samples_unread(rig):
    feed, _, daemon = rig.feed(), rig.tap(rcvhwm=1), rig.start()
    feed.send(scene(1 << 18), size=8192)
    daemon.wait_for_input(1 << 18)
    daemon.stop()
    assert faults({"counters": daemon.service.events.counts}) == {"abandoned_queues": 1}
