import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rtbf.errors import FormatError
from rtbf.formats.heimdall import parse_header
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


def test_calibration_takes_its_duration_and_only_synchronised_frames_adapt(tmp_path):
    frames = [
        heimdall_frame(FRAME, 2**32 - 1, rate_hz=600_000),
        heimdall_frame(noise(40, 5, "iq"), 0, frame_type=3, noise=1),
        heimdall_frame(FRAME[:0], 1, frame_type=1),
        heimdall_frame(FRAME, 2, rate_hz=600_000, iq_sync=0),
        heimdall_frame(FRAME, 3, rate_hz=600_000, delay_sync=0),
        heimdall_frame(FRAME, 4, rate_hz=600_000, noise=1),
    ]
    (tmp_path / "a.iqf").write_bytes(b"".join(frames))
    blocks = read(tmp_path / "a.iqf").blocks
    assert [(block.index, block.adapt) for block in blocks] == [
        (0, True),
        (42, False),
        (58, False),
        (74, False),
    ]
    assert blocks[1].gap_cause == "kraken_calibration"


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
