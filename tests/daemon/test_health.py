"""A daemon from which no beam comes does not say that all is well."""

import signal

import pytest

from rtbf.daemon.gauges import FeedState
from rtbf.daemon.monitor.metrics import ailment
from rtbf.errors import RunError
from rtbf.events import Events
from rtbf.stream import Block
from tests.daemon.harness import FRAME, IQ, message, scene

SAMPLES = scene(4 * FRAME)
USELESS = {
    "wrong_shape": lambda index: message(index, SAMPLES[:FRAME, :3].copy()),
    "wrong_type": lambda index: message(index, SAMPLES[:FRAME].real.copy()),
    "wrong_rate": lambda index: message(index, SAMPLES[:FRAME], sample_rate_hz=5),
    "malformed_messages": lambda _: [b"array/", b"{", b""],
}


@pytest.mark.parametrize("cause", USELESS)
def test_a_feed_of_no_use_is_refused_until_it_mends(rig, cli, monkeypatch, cause):
    monkeypatch.setattr("rtbf.daemon.gauges._REFUSED_S", 0.05)
    feed, daemon = rig.feed(), rig.start(IQ | {"sink": []})
    for start in 0, 2 * FRAME:
        feed.socket.send_multipart(USELESS[cause](start))
        assert cause in ailment(daemon.wait_for(lambda status: status["feed"] == "refused"))
        assert cause in cli("ctl", "status")[1].splitlines()[0]
        assert "none lost" not in cli("ctl", "status")[1]
        feed.send(SAMPLES, start + FRAME, start + 2 * FRAME)
        assert ailment(daemon.wait_for(lambda status: status["feed"] == "flowing")) is None


def test_one_bad_message_between_slow_blocks_is_no_matter():
    feed = FeedState(0.0, 2.0, Events())
    feed.hear(Block(0, SAMPLES), len(SAMPLES) / 5, 0.0)
    shown = []
    for now, n_processed, n_refused in (0, 1, 0), (4, 1, 1), (5, 2, 1), (19, 2, 2), (21, 2, 2):
        feed.judge(n_processed, {"malformed_messages": n_refused}, now)
        shown.append(feed.shown)
    assert shown == [*["flowing"] * 4, "refused"]


def test_the_last_line_names_what_was_refused_and_an_early_sighup_is_a_reload(rig):
    # The signal comes while the configuration is being read.
    prelude = (
        "import os, rtbf.cli.run as run\n"
        "def load(arguments, load=run._load):\n"
        f"    run._load = load; os.kill(os.getpid(), {signal.SIGHUP:d}); return load(arguments)\n"
        "run._load = load"
    )
    feed, daemon = rig.feed(), rig.spawn(rig.write_config(), prelude=prelude)
    assert daemon.logged("command")["message"] == "reload at sample 0"
    for _ in range(3):
        feed.socket.send_multipart(USELESS["malformed_messages"](0))
    daemon.wait_for(lambda status: status["counters"].get("malformed_messages") == 3)
    assert daemon.stop() == 0
    last = daemon.logged("stopped")
    assert last["level"] == "warning"
    assert last["message"] == "stopped: 0 samples processed, 3 messages refused (malformed_messages)"


@pytest.mark.parametrize("table", ["sink", "record"])
def test_a_failed_write_ends_the_daemon_while_the_feed_is_quiet(rig, monkeypatch, table):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("rtbf.sinks.rotation.Parts.write", fail)
    tables = {"sink": [{"kind": "file", "path": "b.npy"}], "record": {"path": "in.sigmf-meta"}}
    feed, daemon = rig.feed(), rig.start(IQ | {"sink": [], table: tables[table]})
    feed.send(SAMPLES, 0, FRAME)
    with pytest.raises(RunError, match="No space left"):
        daemon.wait_for_end()
