"""Each audio kernel beside a plain NumPy twin."""

import numpy as np
import pytest
import scipy.signal
import scipy.special

from rtbf.array.model import direction
from rtbf.config.load import load_config
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.covariance import Covariance, frobenius_norm
from rtbf.dsp.audio.stft import Analysis, Synthesis, analysis_window
from rtbf.dsp.audio.tunings import classifier, room, steadiness, steady, talkers
from rtbf.dsp.setup import make_setup
from rtbf.events import Events
from rtbf.kernels.tiles import (
    COMPLEX_SINGLE,
    REAL,
    WIDTH,
    from_tiles,
    from_triangles,
    to_tiles,
    to_triangles,
    zeros,
)
from rtbf.scene.wideband import steered
from rtbf.scene.wideband.directions import Grid
from rtbf.solvers.bins.algorithm import workspace
from tests.dsp.audio.sounds import CIRCLE, LINE, config_of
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
    analysis, synthesis = Analysis(frame, 3), Synthesis(frame, hop)
    weights, gain = to_tiles(np.tile([0.5, 0, -2], (n_bins, 1))), to_tiles(np.full(n_bins, 3.0), REAL)
    out = np.zeros((60, hop, 2), np.float32)
    for samples_of_hop, out_of_hop in zip(hops, out, strict=True):
        analysis.push(samples_of_hop)
        synthesis.push(analysis.snapshots, weights, gain, out_of_hop, 1)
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


def test_the_steered_map_and_a_sectors_contrast(rng):
    context = context_of()
    array, beam = context.setup.array, context.setup.beams[0]
    steered_power = steered.SteeredPower(context.bins, None)
    n_bins, group = steered_power.n_bins, steered_power._group
    frequencies_hz = (np.arange(n_bins) // group * group + (group - 1) / 2) * context.bins.frequencies_hz[1]
    rays = np.exp(
        2j * np.pi / 343 * np.multiply.outer(frequencies_hz, steered_power.grid.directions @ CIRCLE.T)
    )
    noise = np.sinc(2 * frequencies_hz[:, None, None] * array.distances_m / 343) + 0.3 * np.eye(N)
    precision, keep, twin = np.linalg.inv(noise), context.bins.decay(steered._SMOOTHING_S), 0
    for hop in read_only(rng.standard_normal((6, 20, N))):
        context.analysis.push(hop)
        steered_power.update(context.analysis.spectrum, context.analysis.snapshots)
        y = context.analysis.spectrum.T[:n_bins]
        cosine2 = np.abs(np.einsum("kdi,kij,kj->kd", rays.conj(), precision, y)) ** 2
        cosine2 /= form(precision, rays) * form(precision, y)[:, None]
        fit = smooth = cosine2 / (1 - steered._SHARPNESS * cosine2)
        for _ in range(2):
            smooth = scipy.signal.lfilter([0.4], [1, -0.6], smooth[::-1], axis=0)
        twin = keep * twin + (1 - keep) * np.vstack([smooth, fit.mean(axis=0)])
    close(steered_power.fits.reshape(twin.shape), twin)

    inside, out = steered_power.grid.sector(beam), np.zeros(N_BINS)
    lead = steered.contrast(steered_power.fits, steered_power.sector(beam), out)
    twin = twin + steered._BROADBAND_SHARE * twin[-1]
    margin = twin[:, inside].max(axis=1) - twin[:, ~inside].max(axis=1)
    contrast = margin / (twin.max(axis=1) - twin[:, ~inside].mean(axis=1))
    close(out, contrast[np.minimum(np.arange(N_BINS), n_bins)], 1e-6)
    close(lead, margin[-1] / twin[-1].max(), 1e-6)


def test_the_classifier_compares_two_angular_gaussians(rng):
    context, models, y = context_of(), (covariances(rng), covariances(rng)), gaussian(rng, N_BINS, N)
    context.analysis.snapshots[...] = to_tiles(y)
    judge = classifier.Classifier(context)
    judge.fit(*map(to_triangles, models), 1e12)
    judge.update()
    costs = []
    for model, loading in zip(models, (classifier._TARGET_LOADING, classifier._OTHERS_LOADING), strict=True):
        loaded = unit_trace(model) + loading / N * np.eye(N)
        determinant = classifier._DETERMINANT_WEIGHT * np.linalg.slogdet(loaded)[1] / N
        costs.append(np.log(form(np.linalg.inv(loaded), y)) + determinant)
    verdicts = np.sin(np.arctan(classifier._STEEPNESS * (costs[1] - costs[0])))
    fresh = classifier._BIN_WEIGHT * verdicts + classifier._BAND_WEIGHT * verdicts[:24].mean()
    close(judge.log_odds.ravel(), (1 - context.bins.decay(classifier._SMOOTHING_S)) * fresh)


def test_a_frame_is_shared_between_the_target_and_the_others(rng):
    y, target, recent = gaussian(rng, N_BINS, N), covariances(rng), covariances(rng)
    lead, odds, heard = rng.uniform([-1, -6, 0], [1, 6, 1], (N_BINS, 3)).T
    level = 10 ** rng.uniform(-4, 3, N_BINS)
    evidence = to_tiles(lead, REAL), to_tiles(odds, REAL)
    state = to_tiles(level, REAL), to_tiles(heard, REAL), to_triangles(target), to_triangles(recent)
    weighted, rates = zeros(N_TILES, N), room._Rates(level=0.01, target=0.02, recent=0.3, settled=0.04)
    loudness = room._learn(to_tiles(y), *evidence, 0.4, rates, *state, weighted)

    power = np.sum(np.abs(y) ** 2, axis=1)
    change = 0.01 * (np.minimum(power, room._FASTEST_RISE * level) - level)
    level = level + np.where(change > 0, change, 0.4 * change)
    relative = np.minimum(power / level, room._LOUDEST) * (power < room._BANG * level)
    frame = N * (relative / power)[:, None, None] * outer(y)
    features = np.c_[lead, odds, np.ones(N_BINS)]
    ours = scipy.special.expit(features @ room._TARGET_ODDS) * np.maximum(1 - heard, 0.4)
    theirs = scipy.special.expit(features @ room._OTHERS_ODDS)
    others = (theirs / np.sqrt(relative + room._QUIETEST))[:, None, None] * frame
    close(loudness, power.sum() / level.sum())
    close(state[0].ravel(), level)
    close(state[1].ravel(), np.minimum(heard + 0.04 * ours, 1))
    kept = target / (1 + 0.02 * ours * relative)[:, None, None]
    close(from_triangles(state[2]), kept + ours[:, None, None] * frame)
    close(from_triangles(state[3]), 0.7 * recent + 0.3 * theirs[:, None, None] * others)
    close(outer(from_tiles(weighted)), others)

    gain = zeros(N_TILES, dtype=REAL)
    room._post_filter(*evidence, gain)
    close(gain.ravel(), np.maximum(scipy.special.expit(features @ room._PASSING_ODDS), room._LEAST_GAIN))


def test_the_learned_problem(rng):
    target, others, recent = (covariances(rng) for _ in range(3))
    covariance, signal = zeros(2, *to_triangles(target).shape)
    (gamma, eta), restart = zeros(2, N_TILES, dtype=REAL), zeros(N_TILES, N)
    talkers._pose(
        *map(to_triangles, (target, others, recent)), 2, 0.01, 0.2, covariance, gamma, signal, eta, restart
    )
    target, per_others = unit_trace(target), 1 / np.trace(others, axis1=1, axis2=2)[:, None, None]
    coherent = target[:, :, 2] / np.sqrt(target[:, 2, 2, None])
    twin = per_others * (others + talkers._RECENT_SHARE * recent) + 0.2 * target
    close(from_triangles(covariance), twin)
    close(gamma.ravel(), 0.01 * np.trace(twin, axis1=1, axis2=2).real)
    close(from_triangles(signal), outer(coherent) + talkers._INCOHERENT_SHARE * target)
    close(eta.ravel(), talkers._ETA * np.linalg.norm(coherent, axis=1))
    close(from_tiles(restart), coherent)


def test_the_capon_search_and_its_votes(rng):
    rays, say = gaussian(rng, N_BINS, 7, N).astype(np.complex64), rng.random(N_BINS - 3)
    covariance, powers = covariances(rng), zeros(N_TILES, 7, dtype=REAL)
    steady._capon(to_triangles(covariance), 0.01, to_tiles(rays, COMPLEX_SINGLE), powers, workspace(N))
    twin = 1 / form(np.linalg.inv(unit_trace(covariance) + 0.01 * np.eye(N)), rays.astype(complex))
    close(from_tiles(powers), twin)
    twin = twin[: len(say)]
    height = twin.max(axis=1) / twin[:, [0, -1]].max(axis=1)
    votes = say * np.log(np.minimum(height, steady._TALL_PEAK)) * (height > steady._LEAST_PEAK)
    assert votes.any()
    close(steady._vote(powers, say), np.bincount(twin.argmax(axis=1), votes, 7))


def test_the_margins_for_steady_sound(rng):
    covariance, look = covariances(rng), gaussian(rng, N_BINS, N)
    (mismatch2, largest), (gamma, eta) = rng.random((2, N_BINS)), zeros(2, N_TILES, dtype=REAL)
    known = to_tiles(mismatch2, REAL), to_tiles(largest, REAL), 0.3
    steady._set_margins(to_triangles(covariance), to_tiles(look), *known, gamma, eta, workspace(N))
    turned = np.einsum("kij,kj->ki", covariance, look)
    cosine = form(covariance, look) / np.linalg.norm(look, axis=1) / np.linalg.norm(turned, axis=1)
    share = np.sqrt(mismatch2 + steady._ROOM_MARGIN * 0.3 * (1 - cosine**2))
    close(eta.ravel(), np.sqrt(largest) * np.minimum(share, steady._MOST_MISMATCH))
    close(gamma.ravel(), steady._LOADING * np.trace(covariance, axis1=1, axis2=2).real)


def test_the_unrest_of_each_band(rng):
    y, state = gaussian(rng, N_BINS, N), np.array([[90, 5, 90, 400, 1], [90, 1, 100, 90, 9000], [0.0] * 5])
    fast, usual, _ = state.copy()
    share = steadiness._update(to_tiles(y), 0.3, 0.1, 0.5, state)
    power = np.minimum(np.sum(np.abs(y.reshape(N_TILES, -1)) ** 2, axis=1), steadiness._LOUDEST * usual)
    fast = 0.7 * fast + 0.3 * power
    usual = np.minimum(0.9 * usual + 0.1 * power, steadiness._LOUDEST * fast)
    close(state, [fast, usual, 0.5 * ((fast - usual) / (fast + usual)) ** 2])
    assert share == 0.6


@pytest.mark.parametrize(
    ("positions", "reach_deg"),
    [(LINE, 3), (CIRCLE, 11), (4 * CIRCLE, 8), (CIRCLE[:, [2, 0, 1]], 11), (np.eye(4, 3) / 10, 20)],
    ids=["line", "small circle", "large circle", "upright circle", "solid"],
)
def test_the_grid_covers_the_sphere_in_whole_pairs_of_tiles(rng, positions, reach_deg):
    grid = Grid(positions, 0.065)
    towards = direction(rng.uniform(-180, 180, 500), rng.uniform(-90, 90, 500))
    assert grid._distances(towards).min(axis=1).max() < np.radians(reach_deg) ** 2
    assert len(grid.directions) % (2 * WIDTH) == 0
