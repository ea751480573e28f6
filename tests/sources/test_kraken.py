import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rtbf.config.kraken import KrakenSourceConfig
from rtbf.events import Events
from rtbf.sources import kraken
from rtbf.sources.kraken import KrakenSource
from tests.heimdall_server import HANG_UP, HeimdallServer
from tests.recordings import heimdall_frame, noise

FRAME = noise(64, 5, "iq")


def receive(script, n_blocks, timeout_s=30.0, late=False):
    """Return the first blocks of a source whose server follows `script`, and its counters."""
    events, blocks, deadline_s = Events(), [], time.monotonic() + 30
    with HeimdallServer(script, listening=not late) as server:
        source = KrakenSource(
            KrakenSourceConfig(kind="kraken", port=server.port, timeout_s=timeout_s), events
        )
        while len(blocks) < n_blocks:
            assert time.monotonic() < deadline_s
            if block := source.read(0.01):
                blocks.append(block)
            if late and events.counts:
                server.listen()
        source.close()
    return blocks, events.counts


def test_a_frame_larger_than_the_sockets_buffers_arrives_whole():
    frame = noise(1 << 18, 5, "iq")
    blocks, counts = receive([heimdall_frame(frame, 0), heimdall_frame(-frame, 1)], 16)
    assert_array_equal(np.concatenate([block.samples for block in blocks]), np.concatenate([frame, -frame]))
    assert [block.index for block in blocks] == list(range(0, 1 << 19, 1 << 15))
    assert counts == {}


def test_losses_calibration_and_a_retune():
    script = [
        heimdall_frame(FRAME, 7, frame_type=3),
        heimdall_frame(FRAME, 8),
        heimdall_frame(FRAME, 11),
        heimdall_frame(FRAME[:0], 12, frame_type=1),
        heimdall_frame(FRAME, 13, carrier_hz=868_000_000, iq_sync=0),
    ]
    blocks, counts = receive(script, 3)
    assert [(b.index, b.gap_cause, b.carrier_hz, b.adapt) for b in blocks] == [
        (0, None, 433.92e6, True),
        (192, "kraken_lost_frames", 433.92e6, True),
        (320, "kraken_calibration", 868e6, False),
    ]
    assert counts == {
        "kraken_calibration_frames": 2,
        "kraken_lost_frames": 2,
        "kraken_unsynchronised_frames": 1,
    }


@pytest.mark.parametrize(
    ("fault", "event"),
    [
        ([heimdall_frame(FRAME, 1)[:-9], HANG_UP], "kraken_disconnects"),
        ([heimdall_frame(FRAME[:0], 1, shape=(1 << 30, 5))], "kraken_malformed_frames"),
        ([b"MCHQ\0\0"], "kraken_malformed_frames"),
    ],
)
def test_reconnects_after_a_fault_and_counts_what_it_missed(fault, event, caplog):
    blocks, counts = receive([heimdall_frame(FRAME, 0), *fault, heimdall_frame(FRAME, 2)], 2)
    assert [block.index for block in blocks] == [0, 128]
    assert blocks[0].stream == blocks[1].stream
    assert counts == {event: 1, "kraken_lost_frames": 1}
    assert ("Heimdall v2" in caplog.text) == fault[0].startswith(b"MCHQ")


def test_a_stalled_server_is_given_up_and_its_restart_is_a_new_stream():
    blocks, counts = receive([heimdall_frame(FRAME, 90), b"", heimdall_frame(FRAME, 0)], 2, timeout_s=1.0)
    assert blocks[0].stream != blocks[1].stream
    assert counts == {"kraken_disconnects": 1}


def test_the_server_may_start_late():
    blocks, counts = receive([heimdall_frame(FRAME, 0)], 1, late=True)
    assert_array_equal(blocks[0].samples, FRAME)
    assert list(counts) == ["kraken_connect_failures"]


def test_closing_lets_the_server_finish_its_frame(monkeypatch):
    monkeypatch.setattr(kraken, "_GOODBYE_S", 30)
    large = heimdall_frame(np.zeros((1 << 19, 5), np.complex64), 1)
    with HeimdallServer([heimdall_frame(FRAME, 0), large]) as server:
        source = KrakenSource(KrakenSourceConfig(kind="kraken", port=server.port), Events())
        assert source.read(30)
        source.close()
    assert (len(server.script), server.n_cut_off) == (0, 0)
