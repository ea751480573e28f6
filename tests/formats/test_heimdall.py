import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats import heimdall_v2
from rtbf.formats.heimdall import parse_header
from tests.heimdall_server import Chain, v2_packet
from tests.recordings import cut, heimdall_frame, noise, read

FRAME = noise(16, 5, "iq")


def test_frames_from_the_firmwares_own_encoder(shared_data):
    got = read(shared_data / "kraken_synthetic" / "synthetic_4frames.iqf")
    assert got.spans == [(0, 16), (32, 48)]
    assert_array_equal(got.blocks[1].samples, np.arange(16)[:, None] + 1j * np.arange(1, 6))
    assert (got.source.info.sample_rate_hz, got.source.info.carrier_hz) == (2.4e6, 433.92e6)
    assert got.counts == {
        "kraken_calibration_frames": 2,
        "kraken_lost_frames": 1,
        "kraken_overdriven_frames": 1,
    }


def test_padded_files_are_read_in_numerical_order(tmp_path):
    for k in range(12):
        (tmp_path / f"take_{k}.iqf").write_bytes(heimdall_frame(k * FRAME, k) + bytes(262_144))
    got = read(sorted(tmp_path.iterdir()))
    assert_array_equal(got.samples, np.concatenate([k * FRAME for k in range(12)]))
    assert (got.blocks[-1].end, got.counts) == (12 * 16, {})


def test_only_synchronised_frames_adapt(tmp_path):
    flaws = [{}, {"iq_sync": 0}, {"delay_sync": 0}, {"noise": 1}]
    frames = [heimdall_frame(FRAME, (k - 1) % 2**32, **flaw) for k, flaw in enumerate(flaws)]
    (tmp_path / "a.iqf").write_bytes(b"".join(frames))
    blocks = read(tmp_path / "a.iqf").blocks
    assert [(block.index, block.adapt) for block in blocks] == [
        (0, True),
        (16, False),
        (32, False),
        (48, False),
    ]


@pytest.mark.parametrize(
    ("n_before", "n_samples", "decimation", "tolerance"),
    [(2, 4096, 1, 0), (2, 4096, 4, 0), (1, 4096, 1, 2400), (40, 2500, 1, 1024)],
    ids=["plain", "decimated", "by the clock alone", "frames that split buffers"],
)
def test_gaps_last_as_long_as_they_did_at_the_receiver(tmp_path, n_before, n_samples, decimation, tolerance):
    chain, data = Chain(1024, decimation), np.zeros((n_samples, 1), np.complex64)
    frames = [chain.data(data) for _ in range(n_before)] + chain.calibration(9) + [chain.data(data)]
    ends = [n_before * n_samples, chain.n_adc_samples // decimation]
    frames += [chain.data(data) for _ in range(3)][2:]
    (tmp_path / "a.iqf").write_bytes(b"".join(frames))
    got = read(tmp_path / "a.iqf")
    assert_allclose(
        [end for _, end in got.spans[-3:]], [*ends, chain.n_adc_samples // decimation], atol=tolerance
    )
    assert [b.gap_cause for b in got.blocks if b.gap_cause] == ["kraken_calibration", "kraken_lost_frames"]


def test_buffers_that_were_dropped_before_frames_are_numbered_make_a_gap(tmp_path):
    chain = Chain(4)
    frames = [chain.data(FRAME), chain.data(FRAME)]
    chain.n_adc_samples += 8
    (tmp_path / "a.iqf").write_bytes(b"".join([*frames, chain.data(FRAME)]))
    assert read(tmp_path / "a.iqf").spans == [(0, 16), (16, 32), (40, 56)]


def placed(timeline, packet, now_s):
    header = heimdall_v2.parse_header(packet[:32])
    return next(timeline.place(header, np.frombuffer(packet[32:], np.uint8), now_s).chunks(1 << 20))


@pytest.mark.parametrize(("zero", "full_scale"), [(128, 127), (127.5, 127.5)])
def test_v2_finds_the_code_for_zero_of_either_version(zero, full_scale):
    timeline, samples = heimdall_v2.Timeline(Events(), 2.4e6), 0.05 * noise(16_384, 5, "iq")
    *_, last = (placed(timeline, v2_packet(samples, zero=zero, full_scale=full_scale), 0) for _ in range(8))
    assert abs((last - samples).mean()) < 0.02 / 127


@pytest.mark.parametrize(("slowness", "counts"), [(1.0005, {}), (1.25, {"kraken_shortfalls": 2})])
def test_v2_tells_dropped_packets_from_a_slow_crystal(slowness, counts):
    timeline = heimdall_v2.Timeline(events := Events(), 160)
    for k in range(100 if counts else 30_000):
        header = heimdall_v2.Header(1, 16, 4, 0, 0)
        timeline.place(header, np.zeros(header.payload_bytes, np.uint8), slowness * k / 10)
    assert events.counts == counts


def test_eight_bit_frames(tmp_path):
    header = heimdall_frame(FRAME[:0], 0, shape=(1, 2), depth=8)
    (tmp_path / "a.iqf").write_bytes(header + bytes([0, 255, 255, 0]))
    assert_allclose(read(tmp_path / "a.iqf").samples, [[-1 + 1j, 1 - 1j]], rtol=1e-6)


@pytest.mark.parametrize("n_bytes", [1, FRAME.nbytes + 100])
def test_a_frame_cut_short_is_left_out(tmp_path, n_bytes):
    (tmp_path / "a.iqf").write_bytes(heimdall_frame(FRAME, 0) + heimdall_frame(FRAME, 1))
    cut(tmp_path / "a.iqf", n_bytes)
    got = read(tmp_path / "a.iqf")
    assert (got.spans, got.counts) == ([(0, 16)], {"damaged_files": 1})


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"shape": (2**32 - 1, 5)}, "over the limit"),
        ({"shape": (16, 33)}, "1 to 32 channels"),
        ({"shape": (16, 5), "depth": 16}, "8 or 32 bits"),
        ({"version": 8}, "version 8"),
        ({"frame_type": 9}, "frame type 9"),
    ],
)
def test_headers_beyond_the_limits(fields, cause):
    with pytest.raises(FormatError, match=cause):
        parse_header(heimdall_frame(FRAME[:0], 0, **fields))
