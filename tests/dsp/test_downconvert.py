from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

from rtbf.config.beamformer import DownconvertConfig
from rtbf.dsp.downconvert import Downconverter
from rtbf.errors import ConfigError, InputError
from rtbf.stream import Block

RATE_HZ = 2.4e6


def converter(decimation, offset_hz=0.0):
    return Downconverter(DownconvertConfig(offset_hz=offset_hz, decimation=decimation), RATE_HZ)


def convert(downconverter, samples, index=0, cuts=()):
    edges = pairwise([0, *cuts, len(samples)])
    blocks = [downconverter.process(Block(index + a, samples[a:b])) for a, b in edges]
    blocks.append(downconverter.flush())
    assert all(earlier.end == later.index for earlier, later in pairwise(blocks))
    return blocks[0].index, np.concatenate([block.samples for block in blocks])


def tone(frequency_hz, indices):
    step = Fraction(frequency_hz) / Fraction(RATE_HZ)
    cycles = float(int(indices[0]) * step % 1) + float(step) * (indices - indices[0])
    return np.exp(2j * np.pi * cycles)[:, None] * [1, 1j]


@pytest.mark.parametrize("decimation", [1, 2, 7, 48, 3000])
@pytest.mark.parametrize("start", [0, 12345, 2**50 + 3])
def test_a_tone_keeps_its_level_phase_and_time(decimation, start):
    offset_hz, inside_hz = -312_345.625, round(0.39 * RATE_HZ / decimation)
    indices = start + np.arange(100 * decimation + 3)
    first, out = convert(converter(decimation, offset_hz), tone(offset_hz + inside_hz, indices), start)
    kept = indices[indices % decimation == 0]
    assert (first, len(out)) == (kept[0] // decimation, len(kept))
    assert np.abs(out - tone(inside_hz, kept))[27:-27].max() < 3e-4


@pytest.mark.parametrize("decimation", [2, 10])
def test_all_that_would_alias_is_80_db_down(decimation):
    for frequency_hz in np.linspace(RATE_HZ / decimation / 2, RATE_HZ / 2, 150):
        _, out = convert(converter(decimation), tone(frequency_hz, np.arange(80 * decimation)))
        assert np.abs(out[27:-27]).max() < 1e-4


@pytest.mark.parametrize("decimation", [1, 5])
def test_cuts_and_earlier_runs_change_nothing(decimation):
    rng = np.random.default_rng(0)
    samples = rng.standard_normal((5000, 6), np.float32).view(np.complex64)
    downconverter = converter(decimation, 1e5)
    _, whole = convert(downconverter, samples, 77)
    _, pieces = convert(downconverter, samples, 77, [0, 1, 2, *np.sort(rng.integers(2, 5000, 60))])
    np.testing.assert_array_equal(pieces, whole)


def test_nan_spoils_only_its_own_channel_and_neighbourhood():
    samples = tone(0, np.arange(10_000))
    samples[5000, 0] = np.nan
    _, out = convert(converter(10), samples)
    rows, channels = np.nonzero(~np.isfinite(out))
    assert set(channels) == {0}
    assert 500 - 42 <= rows.min() < rows.max() <= 500 + 42


def test_the_description_follows_the_samples():
    downconverter, samples = converter(4, 1e5), tone(0, np.arange(1000))
    assert len(downconverter.process(Block(402, samples[:10], gap_cause="overflow")).samples) == 0
    out = downconverter.process(Block(412, samples, RATE_HZ, 433e6, 10**18, "a", adapt=False))
    assert (out.index, out.sample_rate_hz, out.carrier_hz) == (101, 6e5, 433.1e6)
    assert (out.time_ns, out.stream, out.gap_cause) == (10**18 - 3333, "a", "overflow")
    later = [downconverter.process(Block(index, samples)) for index in (1412, 2412)]
    assert [block.adapt for block in (out, *later)] == [False, False, True]
    assert later[0].gap_cause is None


def test_misuse_is_refused():
    with pytest.raises(ConfigError, match="half the sample rate"):
        converter(4, 433e6)
    with pytest.raises(ConfigError, match=r"needs signal\.sample_rate_hz"):
        Downconverter(DownconvertConfig(offset_hz=1.0), None)
    downconverter = converter(4)
    with pytest.raises(InputError, match="complex"):
        downconverter.process(Block(0, np.zeros((8, 2))))
    downconverter.process(Block(0, np.zeros((8, 2), complex)))
    with pytest.raises(ValueError, match="gap"):
        downconverter.process(Block(9, np.zeros((8, 2), complex)))
