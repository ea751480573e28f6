"""Each audio kernel beside a plain NumPy twin."""

import numpy as np
import pytest

from rtbf.config.load import load_config
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.covariance import Covariance, frobenius_norm
from rtbf.dsp.audio.stft import Analysis, Synthesis, analysis_window
from rtbf.dsp.audio.tunings import steady, talkers
from rtbf.dsp.setup import make_setup
from rtbf.events import Events
from rtbf.kernels.tiles import (
    REAL,
    from_tiles,
    from_triangles,
    to_tiles,
    to_triangles,
    zeros,
)
from rtbf.solvers.bins.algorithm import workspace
from tests.dsp.audio.sounds import CIRCLE, config_of
from tests.solvers.problems import gaussian

N_BINS, N = 40, 6
N_TILES = 5


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def close(ours, twin, tolerance=1e-9):
    np.testing.assert_allclose(ours, twin, rtol=tolerance, atol=tolerance * np.abs(twin).max())


def outer(y):
    return y[..., :, None] * y[..., None, :].conj()


def covariances(rng):
    return outer(gaussian(rng, 9, N_BINS, N)).sum(axis=0)


def unit_trace(matrices):
    return matrices / np.trace(matrices, axis1=1, axis2=2).real[:, None, None]


def form(matrices, y):
    return np.einsum("k...i,kij,k...j->k...", y.conj(), matrices, y).real


def context_of(**covariance):
    signal = {"frame_samples": 2 * N_BINS - 2, "hop_samples": 20}
    setup = make_setup(load_config(config_of(positions=CIRCLE, signal=signal, covariance=covariance)))
    return Context(setup, Events(), np.ones(N, bool), Analysis(setup.frame_samples, N), Covariance(setup))


def read_only(samples):
    samples = samples.astype(np.float32)
    samples.setflags(write=False)
    return samples


@pytest.mark.parametrize(("frame", "hop"), [(64, 16), (64, 32), (16, 1), (45, 7), (50, 24)])
def test_the_stft_is_that_of_numpy_and_reconstructs_perfectly(rng, frame, hop):
    hops = read_only(rng.standard_normal((60, hop, 3)))
    samples, n_bins = hops.reshape(-1, 3), frame // 2 + 1
    analysis, synthesis = Analysis(frame, 3), Synthesis(frame, hop, 2)
    weights, gain = to_tiles(np.tile([0.5, 0, -2], (n_bins, 1))), to_tiles(np.full(n_bins, 3.0), REAL)
    out = np.zeros((60, hop, 2), np.float32)
    for samples_of_hop, out_of_hop in zip(hops, out, strict=True):
        analysis.push(samples_of_hop)
        synthesis.weigh(1, analysis.snapshots, weights, gain)
        synthesis.push(out_of_hop)
    spectrum = np.fft.rfft(samples[-frame:] * analysis_window(frame)[:, None], axis=0)
    close(from_tiles(analysis.snapshots)[:n_bins], spectrum)
    close(out.reshape(-1, 2)[frame - hop :, 1], samples[: hop - frame] @ [1.5, 0, -6], 1e-6)
    assert not out[..., 0].any()


def test_the_exponential_window_is_unbiased_from_the_first_frame(rng):
    covariance, frames = context_of(memory_samples=100).covariance, gaussian(rng, 12, N_BINS, N)
    for n, frame in enumerate(frames, 1):
        covariance.update(to_tiles(frame))
        twin = np.average(outer(frames[:n]), axis=0, weights=np.exp(np.arange(n) / 5))
        close(from_triangles(covariance.matrix), twin)
    norms = zeros(N_TILES, dtype=REAL)
    frobenius_norm(covariance.matrix, N, 0.1, norms)
    close(norms.ravel(), 0.1 * np.linalg.norm(twin, axis=(1, 2)))


def test_the_sliding_window_holds_exactly_its_frames_even_after_a_huge_one(rng):
    covariance = context_of(window="sliding", memory_samples=100).covariance
    frames = gaussian(rng, 30, N_BINS, N)
    frames[8] *= 1e12
    for n, frame in enumerate(frames, 1):
        covariance.update(to_tiles(frame))
        close(from_triangles(covariance.matrix), outer(frames[max(n - 5, 0) : n]).mean(axis=0))


def test_a_covariance_decays_to_zero_without_turning_subnormal(rng):
    covariance = context_of(memory_samples=20).covariance
    covariance.update(to_tiles(gaussian(rng, N_BINS, N)))
    for _ in range(800):
        covariance.update(zeros(N_TILES, N))
        values = np.abs(covariance.matrix.view(float))
        assert np.all((values == 0) | (values > 1e-150))
    assert not values.any()


def test_the_learned_problem(rng):
    target, others, y = covariances(rng), covariances(rng), gaussian(rng, N_BINS, N)
    heard_s, foreign, weight = 0.05 * rng.random((3, N_BINS)), rng.random((3, N_BINS)), rng.random(N_BINS)
    settled, own = to_triangles(others), np.array([0, 2])
    signal, restart, (gamma, eta) = zeros(*settled.shape), zeros(N_TILES, N), zeros(2, N_TILES, dtype=REAL)
    known = (
        to_triangles(target),
        heard_s.reshape(3, N_TILES, -1),
        to_tiles(0.02 * weight, REAL),
        own,
        2,
        N,
        0.2,
    )
    talkers._pose(*known, settled, gamma, signal, eta, restart)
    target, power = unit_trace(target), np.trace(others, axis1=1, axis2=2).real
    coherent = target[:, :, 2] / np.sqrt(target[:, 2, 2, None])
    twin = others + 0.2 * power[:, None, None] * target
    youth = talkers._YOUTH_S / heard_s[own].max(axis=0).clip(0.1 * talkers._YOUTH_S + 0.02 * weight)
    close(from_triangles(settled), twin)
    close(gamma.ravel(), (talkers._LOADING + youth**2) * 1.2 * power / N)
    close(from_triangles(signal), outer(coherent) + talkers._INCOHERENT_SHARE * target)
    close(eta.ravel(), talkers._ETA * np.linalg.norm(coherent, axis=1))
    close(from_tiles(restart), coherent)

    covariance = to_triangles(others)
    frame = to_tiles(y), to_tiles(weight, REAL), foreign.reshape(3, N_TILES, -1), own
    talkers._update(*frame, settled, covariance)
    fresh = foreign[own].min(axis=0) ** 2 * weight
    close(from_triangles(covariance), twin + fresh[:, None, None] * outer(y))


def test_the_geometric_problem(rng):
    presumed, unexplained, others = (covariances(rng) for _ in range(3))
    look, lines = gaussian(rng, N_BINS, N), rng.random(N_BINS)
    look /= np.linalg.norm(look, axis=1, keepdims=True)
    signal, (gamma, eta, lift) = zeros(N_TILES, N * (N + 1) // 2), zeros(3, N_TILES, dtype=REAL)
    known = to_triangles(presumed), to_tiles(look), to_triangles(unexplained), to_tiles(lines, REAL)
    steady._pose(*known, to_triangles(others), 1, 0.1, signal, gamma, eta, lift, workspace(N))
    power, total = (np.trace(m, axis1=1, axis2=2).real for m in (unexplained, unexplained + others))
    along = form(unexplained, look)
    kept = steady._KEPT + steady._TONE_KEPT * lines * np.minimum(along / power / steady._PLAUSIBLE, 1)
    twin = presumed + (kept / total)[:, None, None] * unexplained
    node = (unit_trace(presumed) / unit_trace(twin))[:, 1, 1].real
    close(from_triangles(signal), twin)
    close(
        gamma.ravel(),
        (steady._DOUBT + steady._TONE_DOUBT * lines) * (power - along) + steady._LOADING * total,
    )
    close(eta.ravel(), 0.1 * np.sqrt(form(presumed, look)))
    close(lift.ravel(), np.sqrt(node.clip(1)))
