"""The screen's kernels against plain NumPy."""

import numpy as np
import pytest

from rtbf.dsp.screen import measures as kernels


def read_only(values):
    values = values.astype(np.float32)
    values.setflags(write=False)
    return values


@pytest.mark.parametrize("wild", [0.0, -7.5, -np.inf, np.nan, 1e-42])
def test_peak_magnitude(wild):
    values = np.random.default_rng(0).uniform(-1, 1, (37, 5)) * (wild != 1e-42)
    values[36, 4] = wild
    np.testing.assert_equal(kernels.peak_magnitude(read_only(values)), np.abs(read_only(values)).max())


def test_clipping_is_counted_by_sensor_but_a_square_wave_is_not_clipping():
    values = read_only(
        (np.random.default_rng(1).standard_normal((500, 6)) * [1, 1, 0.1, 0.1, 2, 2]).clip(-2, 2)
    )
    counts = np.zeros(3, np.int64)
    assert kernels.count_clipped(values, 2.0, counts)
    assert counts.tolist() == (np.abs(values) >= 1.9998).reshape(500, 3, 2).sum(axis=(0, 2)).tolist()
    assert not kernels.count_clipped(read_only(np.sign(values)), 1.0, counts)


@pytest.mark.parametrize("parts", [1, 2])
def test_levels_and_verdicts(parts):
    sensors = np.random.default_rng(2).standard_normal((64, 7, parts))
    sensors[:, 1], sensors[:, 2], sensors[:, 5] = 0, 3, sensors[:, 3]
    sensors[:, 6] *= 0.05
    probe = read_only(sensors.reshape(64, -1))
    measures, ledger, scratch = np.zeros((2, 7)), np.zeros((3, 7), np.int64), np.zeros((3, 7 * parts))
    changes = [kernels.judge_channels(probe, np.array([2, 4]), measures, ledger, scratch) for _ in range(3)]
    assert changes == [False, True, False]
    ok, dead, stuck, twin = kernels.OK, kernels.DEAD, kernels.STUCK, kernels.DUPLICATED
    assert ledger[0].tolist() == [ok, dead, stuck, twin, ok, twin, kernels.FAINT]
    power = np.square(sensors).sum(axis=2).mean(axis=0)
    np.testing.assert_allclose(measures[0], (1 - 0.9**3) * power, rtol=1e-6, atol=1e-200)
