"""The kernels against plain NumPy, and the predictor over a long and hostile stream."""

import numpy as np
import pytest

from rtbf.dsp.audio.predict import guard, remains
from rtbf.dsp.audio.predict.predictor import Predictor, Tuning
from rtbf.kernels.tiles import from_tiles, to_tiles, zeros

close = np.testing.assert_allclose


@pytest.fixture
def gaussian():
    rng = np.random.default_rng(0)
    return lambda *shape: rng.standard_normal((*shape, 2)) @ [1, 1j]


def test_the_predictor_is_textbook_recursive_least_squares(gaussian):
    tuning, lags = Tuning(keep=0.98, prior=1e3, floor=0.01, lingering=0.7), [1, 3]
    predictor, inputs, heard = Predictor(2, 3, 2, lags, tuning), gaussian(40, 16, 3), gaussian(40, 16, 2)
    inverse, filters = (
        np.tile(tuning.prior * np.eye(6, dtype=complex), (16, 1, 1)),
        np.zeros((16, 2, 6), complex),
    )
    variance = 0
    for t in range(40):
        # The cap on D, which the textbook lacks, acts only while the taps are not yet all excited.
        keep = tuning.keep if t > 20 else 1.0
        predictor.step(to_tiles(inputs[t]), to_tiles(heard[t]), True, age=t > 20)
        if t < 3:
            continue
        x = np.concatenate([inputs[t - lag] for lag in lags], axis=1)
        predicted = np.einsum("kml,kl->km", filters.conj(), x)
        close(from_tiles(predictor.predicted), predicted, atol=1e-8)
        error = heard[t] - predicted
        left = np.mean(abs(error) ** 2 + tuning.floor * abs(heard[t]) ** 2, axis=1)
        variance = np.maximum(left, tuning.lingering * variance)
        pull = np.einsum("kij,kj->ki", inverse, x)
        gain = pull / (keep * variance + np.vecdot(x, pull).real)[:, None]
        inverse = (inverse - gain[:, :, None] * pull[:, None].conj()) / keep
        filters += error.conj()[:, :, None] * gain[:, None]


def test_hours_of_silence_tones_twins_and_bangs_leave_it_able_to_learn(gaussian):
    """With a memory of 20 frames, each stretch is as long as 2 hours are to the real memory."""
    predictor, path = Predictor(1, 2, 2, range(3), Tuning(0.95, 100.0, 1e-5, 0.7)), gaussian(8, 2, 2)
    n, tone = 4500, np.exp(0.3j * np.arange(4500))[:, None, None]
    bangs = gaussian(n, 8, 2) * np.where(np.arange(n) % 97, 1e-15, 1e25)[:, None, None]
    for stretch in np.zeros((n, 8, 2)), tone * gaussian(8, 2), gaussian(n, 8, 1).repeat(2, axis=2), bangs:
        for inputs in stretch, gaussian(400, 8, 2):
            heard = np.einsum("kmi,tki->tkm", path, inputs)
            for x, y in zip(*(to_tiles(part.swapaxes(0, 1))[0] for part in (inputs, heard)), strict=True):
                predictor.step(x[None], y[None], True)
            assert np.isfinite(from_tiles(predictor.predicted)).all()
        close(from_tiles(predictor.predicted), heard[-1], atol=1e-3)


def test_the_guard(gaussian):
    def ramp(values, ends):
        return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)

    tested, means = guard.Guard(1, 0.016, spare_held=True), np.zeros((5, 8))
    quick, medium, slow = 1 - np.exp(-0.016 / np.array(guard._TIMES_S))
    for level in np.r_[np.ones(10), 0.5 ** np.arange(10)]:
        heard = level * gaussian(8, 3)
        predicted = heard + level * np.geomspace(0.03, 10, 8)[:, None] * gaussian(8, 3)
        power, left = (np.sum(abs(x) ** 2, axis=1) for x in (heard, heard - predicted))
        means[:2] += quick * ([power, left] - means[:2])
        means[2] += medium * (means[0] - means[2])
        means[3:] += slow * ([power, left] - means[3:])
        held = ramp(means[0] / means[2], guard._SUSTAINED) * ramp(means[1] / means[0], guard._LEFT_NOW)
        spared = np.maximum(held, ramp(means[4] / means[3], guard._LEFT_LATELY))
        share = np.minimum(np.sqrt(4 * power / left), 1) * (1 - spared)
        tested.subtract(out := to_tiles(heard), to_tiles(predicted))
        close(from_tiles(out), heard - share[:, None] * predicted, atol=1e-12)


def test_the_comparison(gaussian):
    heard, predicted, agreement = gaussian(16, 3), gaussian(16, 3), zeros(1, 3)
    coherence, powers, before = np.zeros(3), np.zeros(3), gaussian(8, 3)
    agreement[...] = to_tiles(before)
    proof = remains._compare(to_tiles(heard), to_tiles(predicted), 0.9, agreement, coherence, powers)
    after = 0.9 * before + 0.1 * np.sign((heard - predicted) * predicted.conj())[:8]
    close(coherence, np.mean(abs(after) ** 2, axis=0))
    left, guess = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (heard - predicted, predicted))
    likeness = np.mean(abs(np.vecdot(left, guess)) ** 2)
    close(remains._likeness(to_tiles(heard), to_tiles(predicted), 2), (likeness - 1 / 3) / (1 - 1 / 3))
    both = np.sum(abs(heard) ** 2 + abs(predicted) ** 2, axis=1)
    close(proof, (np.vecdot([heard, predicted], predicted).real / both)[:, :8].sum(axis=1))
    close(powers, [np.sum(abs(x) ** 2) for x in (heard, predicted, heard - predicted)])
