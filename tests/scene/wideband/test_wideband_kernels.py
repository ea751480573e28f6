"""Each kernel of the wideband scene beside a plain NumPy twin."""

import numpy as np
import pytest
import scipy.signal
import scipy.special

from rtbf.array.model import direction
from rtbf.dsp.audio.stft import analysis_window
from rtbf.kernels.tiles import COMPLEX_SINGLE, REAL, from_tiles, from_triangles, to_tiles, to_triangles, zeros
from rtbf.scene.wideband import cues, finder, hidden, levels, mixture, models
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.field import SHARPNESS
from rtbf.solvers.bins.algorithm import workspace
from tests.dsp.audio.sounds import CIRCLE, LINE, RATE, hiss, make, wave
from tests.dsp.audio.test_audio_kernels import N_BINS, N_TILES, N, close, covariances, form, outer, unit_trace
from tests.solvers.problems import gaussian


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def bins_of(positions=CIRCLE, frame=2 * N_BINS - 2):
    array = make({"method": "delay-and-sum"}, positions=positions).setup.array
    return Bins(array, np.ones(len(positions), bool), np.fft.rfftfreq(frame, 1 / RATE), 0.032)


def fits(bins, white_share, frequencies_hz, rays, y):
    """Return c / (1 - SHARPNESS c) for `rays`, (n_bins, n_rays, n_sensors), and the cosine of chance."""
    diffuse = np.sinc(2 * frequencies_hz[:, None, None] * bins.array.distances_m / 343)
    precision = np.linalg.inv(diffuse + white_share * np.eye(N))
    cosine = np.abs(np.einsum("kdi,kij,kj->kd", rays.conj(), precision, y)) ** 2
    cosine /= form(precision, rays) * form(precision, y)[:, None]
    values = np.linalg.eigvals(precision @ diffuse).real
    return cosine / (1 - SHARPNESS * cosine), np.sum(values**2, axis=1) / values.sum(axis=1) ** 2


def contrast(value, other):
    return (value - other) / (value + other)


def lead(values):
    """Return how far each row leads the best other."""
    rivals = np.array([np.delete(values, i, axis=0).max(axis=0) for i in range(len(values))])
    return contrast(values, rivals)


def test_onsets_floor_and_lines(rng):
    y = gaussian(rng, N, N_BINS) * 10 ** rng.uniform(-2, 1, N_BINS)
    state = 10 ** rng.uniform(-3, 1, (9, N_BINS))
    floor, (past, mean, least, least_before) = state[1].copy(), state[5:].copy()
    power = np.sum(np.abs(y) ** 2, axis=0)
    close(levels._update(y, 0.4, 0.2, state), power.sum())
    apart = np.abs(np.arange(N_BINS) - np.arange(N_BINS)[:, None])
    skirt = (levels._SKIRT * levels._SKIRT_FALL**apart * power).max(axis=1)
    past, mean = np.minimum([past, mean], levels._MOST_FALL * np.maximum(power, floor))
    mean += 0.2 * (power - mean)
    beside = np.minimum(mean[:-8] + mean[1:-7], mean[7:-1] + mean[8:])
    close(state[:2], [power, np.min([least, least_before, mean], axis=0)])
    close(state[2], (1 - np.maximum(levels._RISE * past, skirt) / power).clip(0))
    close(state[3, 4:-4], (1 - levels._LINE * beside / mean[4:-4]).clip(0))
    close(state[4], contrast(power, past))


def test_a_bin_is_mapped_by_its_fit_in_every_direction(rng):
    bins, y = bins_of(), gaussian(rng, N, N_BINS)
    ours, weights = finder.Finder(bins), np.zeros(N_BINS)
    ours.levels.update(y)
    weights[[5, 20, 33]] = 0.5, 1, 2
    assert ours._map(y, weights, 0.5, 0) == 3
    hz = bins.frequencies_hz[[5, 20, 33]]
    rays = np.exp(2j * np.pi / 343 * np.multiply.outer(hz, ours.view.grid(finder._STEPS[1]) @ CIRCLE.T))
    twin = fits(bins, finder._WHITE_SHARE, hz, rays, y.T[[5, 20, 33]])[0]
    twin = np.pad(twin, ((0, 0), (0, ours._rows[0].size - twin.shape[1])), "wrap")
    twin -= twin.mean(axis=1, keepdims=True) + ours._favour[[5, 20, 33]].reshape(3, -1)
    twin *= [[0.5], [1], [2]]
    close(ours._rows[:3].reshape(3, -1), twin, 1e-5)
    close(ours._notes[:3, :2], np.c_[twin.max(axis=1), np.mean(twin**2, axis=1)], 1e-5)


@pytest.mark.parametrize(
    "positions",
    [LINE, CIRCLE, 4 * CIRCLE, CIRCLE[:, [2, 0, 1]], np.eye(4, 3) / 10],
    ids=["line", "small circle", "large circle", "upright circle", "solid"],
)
def test_two_waves_are_picked_between_the_points_of_the_grid(rng, positions):
    errors = []
    ours = finder.Finder(bins_of(positions, 1024))
    for seed in range(10):
        angles = np.array([[-70, -10], [20, -40]]) + rng.uniform(0, 40, (2, 2))
        frames = [
            wave(hiss(0.2, seed), a, positions, e)[1000:2024].T * analysis_window(1024) for a, e in angles
        ]
        spectrum = np.where(np.arange(513) // 3 % 2, *np.fft.rfft(frames))
        seen = np.array([sighting.place for sighting in ours.listen(10.0**seed * spectrum.copy())[:2]])
        errors += [np.linalg.norm(seen - place, axis=1).min() for place in ours.view.places(*angles.T)]
    assert np.median(errors) < 0.04
    assert max(errors) < 0.1


@pytest.mark.parametrize("positions", [LINE, CIRCLE, CIRCLE[:, [2, 0, 1]], np.eye(4, 3) / 10], ids=str)
def test_a_place_turns_back_into_the_direction_or_its_mirror_image(rng, positions):
    view = finder.View(positions)
    for angles in rng.uniform([-180, -90], [180, 90], (20, 2)):
        place = view.places(*angles)
        np.testing.assert_allclose(view.places(*view.angles_deg(place)), place, atol=1e-9)
        np.testing.assert_allclose(view.angles_deg(place, direction(*angles)), angles, atol=0.01)


def test_cues_of_direction_and_likeness(rng):
    bins, (earlier, y) = bins_of(), gaussian(rng, 2, N_BINS, N)
    heard, known = levels.Levels(bins), models.Models(bins)
    ours = cues.Cues(bins, heard, known)
    heard.power.flat, known.level.flat = power, level = rng.random((2, N_BINS))
    rays = bins.array.steering(bins.frequencies_hz, np.array([20, -40]))
    for i in range(2):
        ours.steer(known.add(rays[:, i]), rays[:, i])
    matrices = np.array([covariances(rng) for _ in range(3)])
    known.covariances[:3], known.age_s[:3] = list(map(to_triangles, matrices)), 1e12
    for slot in range(3):
        ours.fit(slot)
    ours.measure(to_tiles(earlier), known.slots, remember=True)
    ours.measure(to_tiles(gaussian(rng, N_BINS, N)), known.slots, remember=False)
    ours.measure(to_tiles(y), known.slots, remember=True)

    def fit_of(frame):
        fit, chance = fits(bins, cues._WHITE_SHARE, bins.frequencies_hz, rays, frame)
        return fit.T * (1 / chance - SHARPNESS)

    fit = fit_of(y) + cues._ACROSS_FRAMES * fit_of(earlier)
    smooth = [1 - cues._ACROSS_BINS], [1, -cues._ACROSS_BINS]
    up = scipy.signal.lfilter(*smooth, (1 - cues._ACROSS_FRAMES) * fit)
    pooled = scipy.signal.lfilter(*smooth, up[:, ::-1], zi=cues._ACROSS_BINS * up[:, -1:])[0][:, ::-1]
    loadings = np.array([cues._REST_LOADING, *[cues._SOURCE_LOADING] * 2])
    loaded = [unit_trace(m) + loading / N * np.eye(N) for m, loading in zip(matrices, loadings, strict=True)]
    roots = [np.linalg.det(m).real ** (-cues._DETERMINANT / N) / form(np.linalg.inv(m), y) for m in loaded]
    densities, values = np.array(roots) ** 3, ours.values[1:3].reshape(2, -1, N_BINS)
    close(values[:, cues.FIT], fit_of(y), 1e-5)
    close(values[:, cues.POOLED_FIT], pooled, 1e-5)
    close(values[:, cues.LIKENESS], lead(densities)[1:], 1e-6)
    close(values[:, cues.OVER_REST], contrast(densities[1:], densities[0]), 1e-6)
    loud = (power / (power + level))[:24]
    close(values[:, cues.BAND_FIT, -1], pooled[:, :24].mean(axis=1), 1e-5)
    close(values[:, cues.BAND_LIKENESS, -1], lead(densities)[1:, :24] @ loud / loud.sum(), 1e-6)


def test_a_frame_is_shared_out_by_its_cues(rng):
    bins, y = bins_of(), gaussian(rng, N_BINS, N)
    heard, known = levels.Levels(bins), models.Models(bins)
    measured = cues.Cues(bins, heard, known)
    ours = mixture.Mixture(bins, heard, known, measured)
    for ray in bins.array.steering(bins.frequencies_hz, np.array([20, -40])).swapaxes(0, 1):
        slot = known.add(ray)
        known.presence[slot] = known.age_s[slot] = 1
        measured.steer(slot, ray)
        measured.fit(slot)
    power, (floor, lines, surge, level) = np.sum(np.abs(y) ** 2, axis=1), rng.random((4, N_BINS))
    heard.power.flat, heard.floor.flat, heard.lines.flat, heard.surge.flat = power, floor, lines, surge
    known.level.flat, ours.restless[1] = 10 * level, 1
    ours.judge(to_tiles(gaussian(rng, N_BINS, N)), remember=True)
    before = ours.shares[1:3].reshape(2, -1).copy()
    ours.judge(to_tiles(gaussian(rng, N_BINS, N)), remember=False)
    ours.judge(to_tiles(y), remember=True)

    values = measured.values[1:3, :6].reshape(2, 6, -1).swapaxes(0, 1)
    fit, pooled, band_fit, likeness, over_rest, band_likeness = values
    leads = lead(np.vstack([pooled, np.full(N_BINS, mixture._CHANCE_FIT)]))[:2]
    steady, talks = mixture._OVER_FLOOR * floor, np.array([[1], [0]])
    terms = (
        (mixture._RESTLESS, talks),
        (mixture._STEADY, 1 - talks),
        (mixture._DIRECTION, leads),
        (mixture._PEAK, contrast(fit, pooled)),
        (mixture._BAND_DIRECTION, contrast(band_fit, mixture._CHANCE_FIT)),
        (mixture._BLUR, measured.blur.reshape(1, -1)),
        (mixture._LIKENESS, likeness),
        (mixture._OVER_REST, over_rest),
        (mixture._BAND_LIKENESS, band_likeness),
        (mixture._BEFORE, before),
        (mixture._SURGE, talks * surge),
        (mixture._RISE, talks * contrast(power, steady)),
        (mixture._LOUDNESS, talks * contrast(power, 10 * level)),
    )
    odds = sum(np.multiply.outer(weights, cue) for weights, cue in terms)
    own, foreign = scipy.special.expit(8 * np.arcsinh(odds / 8))
    doubt = lines * [np.minimum(steady / power, 1), np.interp(leads[1], mixture._CLEAN_LEAD, [1, 0])]
    own *= 1 - doubt
    rest = np.minimum((foreign + doubt).min(axis=0), mixture._MOST_REST)
    close(ours.shares[:3].reshape(3, -1), np.array([rest, *own]))
    close(ours.foreign[1:3].reshape(2, -1), foreign)
    close(ours.unclaimed.ravel(), (1 - own.max(axis=0)) ** 2)
    close(ours.powers[1:3, 0], own @ power)


def test_models_learn_move_and_add_up(rng):
    bins, y = bins_of(), gaussian(rng, N_BINS, N)
    ours, (old, new) = models.Models(bins), bins.array.steering(bins.frequencies_hz, [20, 30]).swapaxes(0, 1)
    slot, shares = ours.add(old), rng.uniform(0.2, 1, (2, N_BINS))
    ours.presence[slot], ours.age_s[0], ours._level_s = 0.5, 100, 10
    ours.level.flat = level = 10 ** rng.uniform(-3, 3, N_BINS)
    power, tiled = np.sum(np.abs(y) ** 2, axis=1), shares.reshape(2, N_TILES, -1)
    loudness = ours.learn(to_tiles(y), to_tiles(power, REAL), tiled, tiled[1], 0.1, 4)

    change = 0.1 / ours._level_s * (np.minimum(power, models._FASTEST_RISE * level) - level)
    level = level + np.where(change > 0, change, 0.5 * change)
    relative = np.minimum(power / level, models._LOUDEST) * (power < models._BANG * level)
    masking, share = relative / np.sqrt(relative + models._QUIETEST), 0.5 * shares[1]
    even = share * relative * (1 + models._EVENNESS) / (1 + models._EVENNESS * np.sqrt(relative))
    frame = N * outer(y) / power[:, None, None]
    rest = (0.025 * shares[0] * masking)[:, None, None] * frame
    own = models._PRIOR_S * outer(old) / (1 + 0.025 * even[:, None, None]) + 0.1 * even[:, None, None] * frame
    close(loudness, power.sum() / level.sum())
    close([from_triangles(m) for m in ours.covariances[:2]], np.array([rest, own]))
    close(ours.usage[slot].ravel(), 0.025 * share * masking)
    close(ours.unclaimed.ravel(), 0.025 * shares[1] * masking)

    ours.move(slot, old, new, 0.7)
    own = 0.7 * own * outer(new / old) + 0.3 * models._PRIOR_S * outer(new)
    total = zeros(*ours.covariances[0].shape)
    ours.gather(ours.slots, 3.0, ours.usage[0], total)
    weight = (ours.usage[slot] + 3 * ours.lately[slot]).ravel()
    close(from_triangles(total), rest / N + weight[:, None, None] * unit_trace(own))


def test_the_capon_spectrum(rng):
    rays, covariance = gaussian(rng, N_BINS, 7, N).astype(np.complex64), covariances(rng)
    powers = zeros(N_TILES, 7, dtype=REAL)
    hidden._capon(to_triangles(covariance), 0.01, to_tiles(rays, COMPLEX_SINGLE), powers, workspace(N))
    twin = 1 / form(np.linalg.inv(unit_trace(covariance) + 0.01 * np.eye(N)), rays.astype(complex))
    close(from_tiles(powers), twin)
