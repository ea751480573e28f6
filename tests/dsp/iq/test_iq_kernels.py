"""Each kernel of the IQ engine against plain NumPy or SciPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize

from rtbf.dsp.iq import matrices, products
from rtbf.dsp.iq.covariance import ExponentialWindow, SlidingWindow
from rtbf.events import Events
from rtbf.scene.narrowband import traits
from rtbf.scene.narrowband.nonnegative import fit_powers
from rtbf.scene.narrowband.rotation import diagonalise
from rtbf.scene.narrowband.watcher import rank_bands
from tools.iq_scenes import complex_noise, draw

SHAPES = [(t, n) for t in (1, 2, 7, 9, 64, 257, 1000) for n in (1, 2, 3, 5, 8, 9, 17, 32, 33)]


def frame(shape, rng, scale=1.0):
    samples = (scale * complex_noise(shape, rng)).astype(np.complex64)
    samples.setflags(write=False)
    return samples


def outer_sum(samples):
    return samples.astype(complex).T @ samples.conj()


def definite(n, rng):
    return outer_sum(complex_noise((2 * n, n), rng))


@pytest.mark.parametrize(("precise", "tolerance"), [(False, 2e-6), (True, 1e-14)])
def test_gram(precise, tolerance):
    rng = np.random.default_rng(0)
    for t, n in SHAPES:
        samples, out = frame((t, n), rng), np.full((n, n), np.nan, complex)
        products.gram(samples, out, precise)
        assert np.abs(out - outer_sum(samples)).max() < tolerance * out.trace().real
        assert np.array_equal(out, out.conj().T)


@pytest.mark.parametrize("n_beams", [1, 2, 5])
def test_beams_fade_from_the_old_weights_to_the_new(n_beams):
    rng = np.random.default_rng(1)
    for t, n in SHAPES:
        # NaN follows the frame in memory, so that reading past its end would show.
        padded = np.full((t + 40, n), np.nan, np.complex64)
        padded[:t] = frame((t, n), rng)
        padded.setflags(write=False)
        samples, (before, weights) = padded[:t], complex_noise((2, n_beams, n), rng)
        ramp = np.minimum(np.arange(1, t + 1) / min(t, 64), 1)[:, None]
        expected = ramp * (samples @ weights.T.conj()) + (1 - ramp) * (samples @ before.T.conj())
        out = np.empty((t, n_beams), np.complex64)
        products.form_beams(samples, before, weights, out)
        np.testing.assert_allclose(out, expected, atol=2e-5)
        assert np.array_equal(before, weights)


def test_vector_code_holds_on_a_cpu_with_narrow_vectors(tmp_path):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "test_gram or test_beams_fade"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert "5 passed" in result.stdout, result.stdout


def test_matrix_kernels():
    rng = np.random.default_rng(2)
    first, second, gain = definite(6, rng), definite(6, rng), complex_noise((6, 6), rng)
    out, scratch = np.empty((2, 6, 6), complex)

    assert matrices.blend(first, 0.7, second, 0.1, out) == pytest.approx(0.1 * second.trace().real)
    np.testing.assert_allclose(out, 0.7 * first + 0.1 * second)
    matrices.load(first[None], 2.0, 0.1, out[None])
    np.testing.assert_allclose(out, first + (2 + 0.1 * np.linalg.norm(first)) * np.eye(6))
    least = np.linalg.eigvalsh(first)[0]
    assert matrices.exceeds(first, 0.99 * least, scratch)
    assert not matrices.exceeds(first, 1.01 * least, scratch)

    w, places, applied = gain[0].copy(), np.array([0, 1, 3, 4, 5, 6]), np.zeros(7, complex)
    matrices.match_reference(first[None], first[None, :, 2].copy(), w[None], places, applied[None])
    np.testing.assert_allclose(
        applied, np.insert(w * (w.conj() @ first[:, 2]) / (w.conj() @ first @ w), 2, 0)
    )


@pytest.mark.parametrize("seed", range(5))
def test_powers_match_scipy(seed):
    rng = np.random.default_rng(seed)
    rays = complex_noise((5, 18), rng)
    rays /= np.linalg.norm(rays, axis=0)
    wanted = definite(5, rng) - 6 * np.eye(5)
    atoms = (rays[:, None] * rays.conj()).reshape(25, -1)
    stacked = np.concatenate([atoms.real, atoms.imag])
    observed = np.concatenate([wanted.real, wanted.imag]).ravel()
    powers = fit_powers(rays.real.copy(), rays.imag.copy(), np.empty((0, 18)), observed @ stacked, 1e-10, 18)
    np.testing.assert_allclose(powers, scipy.optimize.nnls(stacked, observed)[0], atol=1e-5)


def test_exponential_window_is_a_weighted_mean_from_the_first_frame():
    rng = np.random.default_rng(3)
    window, frames = ExponentialWindow(4, 300, Events()), []
    for length in 100, 100, 7, 100, 450:
        frames.append(frame((length, 4), rng))
        window.add(frames[-1])
        lengths = np.array([len(samples) for samples in frames])
        weights = np.exp(-(lengths.sum() - lengths.cumsum()) / 300)
        expected = sum(weight * outer_sum(samples) for weight, samples in zip(weights, frames, strict=True))
        np.testing.assert_allclose(window.covariance, expected / (weights @ lengths), atol=1e-6)
        assert window.n_snapshots == pytest.approx((weights @ lengths) ** 2 / (weights**2 @ lengths))


def test_exponential_window_keeps_the_noise_under_a_jammer_of_100_db():
    rng = np.random.default_rng(4)
    window, ray = ExponentialWindow(4, 4096, Events()), np.exp(0.7j * np.arange(4))
    for power in [0] * 4 + [1e10] * 8:
        samples = draw(power * np.outer(ray, ray.conj()) + np.eye(4), 1024, rng)
        samples.setflags(write=False)
        window.add(samples)
        np.testing.assert_allclose(np.linalg.eigvalsh(window.covariance)[:3], 1, atol=0.15)


@pytest.mark.parametrize("frame_samples", [16, 50, 170])
def test_sliding_window_holds_exactly_the_last_snapshots_even_after_a_blast(frame_samples):
    rng = np.random.default_rng(5)
    window, seen = SlidingWindow(3, 50), np.zeros((0, 3))
    for i in range(400):
        samples = frame((frame_samples, 3), rng, 1e9 if i == 20 else 1)
        window.add(samples)
        seen = np.concatenate([seen, samples])[-50:]
        expected = outer_sum(seen) / len(seen)
        assert np.abs(window.covariance - expected).max() < 1e-13 * expected.trace().real


def test_mean():
    rng = np.random.default_rng(6)
    for t, n in SHAPES:
        samples, before = frame((t, n), rng), complex_noise((n,), rng)
        mean = before.copy()
        products.blend_mean(samples, 0.5, 0.1, mean)
        np.testing.assert_allclose(mean, 0.5 * before + 0.1 * samples.sum(axis=0, dtype=complex), atol=1e-5)


@pytest.mark.parametrize(("margin", "has_moved"), [(0.99, True), (1.01, False)])
def test_a_band_has_moved_when_its_whitened_covariance_is_far_from_the_identity(margin, has_moved):
    rng = np.random.default_rng(7)
    precision, covariance = definite(4, rng), definite(4, rng)
    surprise = np.sum((np.linalg.eigvals(precision @ covariance).real - 1) ** 2)
    ledger, flags = np.array([[100, 0, 1e9, margin * surprise]]), np.zeros((2, 1), bool)
    state = flags, 10, ledger, np.empty((4, 4), complex), np.empty(1)
    assert rank_bands(covariance[None], np.array([100.0]), precision[None], *state) == has_moved
    assert flags[0, 0] == has_moved


@pytest.mark.parametrize(("margin", "is_stale"), [(0.99, True), (1.01, False)])
def test_a_scene_is_stale_when_better_weights_would_remove_enough(margin, is_stale):
    rng = np.random.default_rng(8)
    covariance, unwanted, w = definite(4, rng), definite(4, rng), complex_noise((4,), rng)
    signature = w / np.vdot(w, w)
    output, least = (
        np.vdot(w, covariance @ w).real,
        1 / np.vdot(signature, np.linalg.solve(covariance, signature)).real,
    )
    settings = np.array([[margin * (1 - least / output), 0, least / 0.9, 0.1, 0.2, 0.7]])
    loaded, eta, flags = np.empty((1, 4, 4), complex), np.empty(1), np.zeros((2, 1), bool)
    problem = covariance[None], unwanted[None], np.array([[w, signature]]), settings
    assert matrices.pose(*problem, loaded, eta, flags) == flags[1, 0] == is_stale
    np.testing.assert_allclose(loaded[0], covariance if is_stale else unwanted, atol=1e-7)
    assert eta[0] == pytest.approx(0.8 * 0.2 + 0.2 * 0.7 if is_stale else 0.1)


@pytest.mark.parametrize("contrast", [1, 0], ids=["traits", "prior"])
def test_the_rotation_is_that_of_the_traits_or_else_of_the_eigenvectors(contrast):
    rng = np.random.default_rng(9)
    truth, gram = np.linalg.qr(complex_noise((4, 4), rng))[0], definite(4, rng)
    marks = contrast * (truth * rng.standard_normal((5, 1, 4))) @ truth.conj().T
    stack, evidence = np.concatenate([marks, [gram, np.eye(4)]]), np.zeros((2, 4, 4))
    diagonalise(stack, 5, np.full((4, 4), 1e-8), 4, evidence)
    expected = truth if contrast else np.linalg.eigh(gram)[1]
    np.testing.assert_allclose(np.abs(stack[-1].conj().T @ expected).max(axis=1), 1, atol=1e-5)
    assert np.all((evidence[0] > 1e6) == contrast * (1 - np.eye(4)))


def test_cumulants_are_minus_one_for_qpsk_minus_two_for_bpsk_and_none_for_noise():
    rng = np.random.default_rng(10)
    mixing, n = np.linalg.qr(complex_noise((3, 3), rng))[0], 100_000
    sent = [(-1) ** rng.integers(2, size=n), 1j ** rng.integers(4, size=n), complex_noise((n,), rng)]
    signals = (mixing @ sent).astype(np.complex64)
    found = traits.cumulants(signals, signals @ signals.conj().T / n, signals @ signals.T / n)
    expected = [np.diag([2, 0, 0]), np.diag([0, 1, 0]), np.zeros((3, 3))]
    np.testing.assert_allclose(np.abs(mixing.conj().T @ found @ mixing), expected, atol=0.05)
