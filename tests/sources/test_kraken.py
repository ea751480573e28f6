import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rtbf.config.kraken import KrakenSourceConfig
from rtbf.events import Events
from rtbf.sources import kraken
from rtbf.sources.kraken import KrakenSource
from tests.heimdall_server import HANG_UP, Chain, HeimdallServer, HeimdallV2Server, v2_packet
from tests.recordings import heimdall_frame, noise
from tests.waiting import wait_for

FRAME = noise(64, 5, "iq")


def receive(script, n_blocks, timeout_s=30.0, late=False, serve=HeimdallServer):
    """Return the first blocks of a source whose server follows `script`, and its counters."""
    events, blocks, deadline_s = Events(), [], time.monotonic() + 30
    with serve(script, listening=not late) as server:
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
    return blocks, {name: n for name, n in events.counts.items() if name != "kraken_stale_frames"}


def test_the_stale_frames_of_a_connection_neither_count_nor_open_a_gap():
    with HeimdallServer([heimdall_frame(FRAME, 0)]) as server:
        source = KrakenSource(KrakenSourceConfig(kind="kraken", port=server.port), events := Events())
        block = source.read(30)
        source.close()
    assert_array_equal(block.samples, FRAME)
    assert (block.index, events.counts) == (0, {"kraken_stale_frames": 2})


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
        ([b"HTTP/1"], "kraken_malformed_frames"),
    ],
)
def test_reconnects_after_a_fault_and_counts_what_it_missed(fault, event):
    blocks, counts = receive([heimdall_frame(FRAME, 0), *fault, heimdall_frame(FRAME, 2)], 2)
    assert [block.index for block in blocks] == [0, 128]
    assert blocks[0].stream == blocks[1].stream
    assert counts == {event: 1, "kraken_lost_frames": 1}


def test_a_stalled_server_is_given_up_and_its_restart_is_a_new_stream():
    blocks, counts = receive([heimdall_frame(FRAME, 90), b"", heimdall_frame(FRAME, 0)], 2, timeout_s=1.0)
    assert blocks[0].stream != blocks[1].stream
    assert counts == {"kraken_disconnects": 1}


def test_the_server_may_start_late():
    blocks, counts = receive([heimdall_frame(FRAME, 0)], 1, late=True)
    assert_array_equal(blocks[0].samples, FRAME)
    assert list(counts) == ["kraken_connect_failures"]


def test_a_calibration_takes_as_long_as_it_did_at_the_receiver():
    chain = Chain(buffer_samples=16)
    script = [chain.data(FRAME), chain.data(FRAME), *chain.calibration(9), chain.data(FRAME)]
    blocks, counts = receive(script, 3)
    assert [block.end for block in blocks] == [64, 128, chain.n_adc_samples]
    assert (blocks[2].index - 128, counts) == (20 * 16, {"kraken_calibration_frames": 19})


def test_v2_calibrates_retunes_and_leaves_its_coherent_mode():
    quiet = 0.2 * FRAME
    script = [
        v2_packet(quiet, 1575.42e6),
        v2_packet(quiet, noise=1),
        v2_packet(quiet, retuning=1),
        v2_packet(quiet, state=3),
        v2_packet(quiet, 1e8 + 2e6 * np.arange(5)),
        v2_packet(quiet, state=0x804),
        v2_packet(quiet, state=0x304),
        v2_packet(quiet, state=0x104),
    ]
    blocks, counts = receive(script, 4, serve=HeimdallV2Server)
    assert [(b.index, b.gap_cause, b.carrier_hz, b.adapt) for b in blocks] == [
        (0, None, 1575.42e6, True),
        (192, "kraken_calibration", 433.92e6, False),
        (384, "kraken_incoherent", 433.92e6, False),
        (448, None, 433.92e6, True),
    ]
    assert_allclose(blocks[0].samples, quiet, atol=0.71 / 127)
    assert blocks[0].sample_rate_hz == 2.4e6
    counts.pop("kraken_shortfalls", None)
    assert counts == {f"kraken_{what}_frames": 2 for what in ("calibration", "unsynchronised", "incoherent")}


@pytest.mark.parametrize("fault", [v2_packet(FRAME)[:-9], b"MCHQ" + 28 * b"\xff"], ids=["cut", "malformed"])
def test_v2_reconnects_and_the_absence_is_a_gap(fault):
    blocks, _ = receive([v2_packet(FRAME), fault, HANG_UP, v2_packet(FRAME)], 2, serve=HeimdallV2Server)
    assert blocks[1].gap_cause == "kraken_disconnect"
    assert blocks[1].index > 0.1 * 2.4e6  # The wait before it reconnects.


def test_without_a_port_v2_is_found_and_a_receiver_of_no_use_is_named(monkeypatch):
    with HeimdallServer([], listening=False) as v1, HeimdallV2Server([v2_packet(FRAME, state=0x404)]) as v2:
        monkeypatch.setattr(kraken, "_V2_PORT", v2.port)
        config = KrakenSourceConfig.model_construct({"kind"}, kind="kraken", port=v1.port)
        source = KrakenSource(config, Events(), 1.2e6)
        assert "coherent mode" in wait_for(lambda: source.read(0.01) or source.refusal)
        v2.script.append(v2_packet(FRAME))
        assert (source.read(30).sample_rate_hz, source.refusal) == (1.2e6, None)
        assert source.address == f"kraken://127.0.0.1:{v2.port}"
        source.close()


def test_closing_lets_the_server_finish_its_frame(monkeypatch):
    monkeypatch.setattr(kraken, "_GOODBYE_S", 30)
    large = heimdall_frame(np.zeros((1 << 19, 5), np.complex64), 1)
    with HeimdallServer([heimdall_frame(FRAME, 0), large]) as server:
        source = KrakenSource(KrakenSourceConfig(kind="kraken", port=server.port), Events())
        assert source.read(30)
        source.close()
    assert (len(server.script), server.n_cut_off) == (0, 0)
