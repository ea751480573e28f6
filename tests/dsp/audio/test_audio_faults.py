"""Audio beams under broken channels, silence, bangs and odd units."""

import numpy as np
import pytest

from rtbf.array.model import direction
from tests.dsp.audio.sounds import CIRCLE, LINE, RATE, db, hiss, make, run, rushing, talker, wave

BEAMS = (
    {},
    {"tuning": "paper"},
    {"method": "mvdr"},
    {"method": "delay-and-sum"},
    {"post_filter": True, "track": True},
)
LAST = slice(-RATE - 2000, -2000)


def scene(seconds, source=talker):
    sound = source(seconds, 1)
    return sound, wave(sound, 20) + wave(source(seconds, 2), -40) + hiss(seconds, 3, 6, 0.03)


@pytest.mark.parametrize("source", [talker, rushing])
@pytest.mark.parametrize("scale", [2.0**-80, 2.0**15, 2.0**90])
def test_units_do_not_matter(scale, source):
    samples = scene(1, source)[1]
    np.testing.assert_allclose(
        run(make(*BEAMS), scale * samples) / scale, run(make(*BEAMS), samples), atol=1e-4
    )


def test_digital_silence_gives_silence_and_is_soon_forgotten():
    sound, samples = scene(3)
    beamformer = make(*BEAMS)
    assert not run(beamformer, np.zeros((2 * RATE, 6))).any()
    assert db((run(beamformer, samples)[0] - sound)[LAST]) < -13
    assert "solver_failures" not in beamformer.events.counts


@pytest.mark.parametrize("source", [talker, rushing])
def test_noise_free_input_comes_through(source):
    sound = source(2, 1)
    beamformer = make(*BEAMS)
    out = run(beamformer, wave(sound, 20))
    assert np.isfinite(out).all()
    assert db((out[0] - sound)[LAST]) < -20
    assert "solver_failures" not in beamformer.events.counts


@pytest.mark.parametrize("source", [talker, rushing])
@pytest.mark.parametrize(
    ("start", "length", "factor"),
    [(RATE, 1, 1e20), (RATE, 1, np.nan), (RATE, 800, 1e8), (0, 2000, 1e6), (0, RATE, 1e3), (0, RATE, 1e-5)],
    ids=["spike", "NaN", "bang", "bang at the start", "gain drops", "gain rises"],
)
def test_the_default_beam_recovers_quickly(source, start, length, factor):
    sound, samples = scene(8, source)
    samples[start : start + length] *= factor
    (out,) = run(make(), samples)
    assert np.isfinite(out).all()
    assert db((out - sound)[LAST]) < -15


@pytest.mark.parametrize("factor", [0, 1e-4])
def test_a_brief_mute_leaves_steady_sources_steady(factor):
    sound, samples = scene(6, rushing)
    samples[4 * RATE :][:1600] *= factor
    (out,) = run(make(), samples)
    assert db((out - sound)[LAST]) < -16


@pytest.mark.parametrize(("factor", "n_drops"), [(1, 0), (1e-3, 1)])
def test_a_fall_in_gain_is_counted(factor, n_drops):
    samples, beamformer = scene(6)[1], make()
    samples[2 * RATE :] *= factor
    beamformer.process(samples)
    assert beamformer.events.counts.get("level_drops", 0) == n_drops


@pytest.mark.parametrize("source", [talker, rushing])
@pytest.mark.parametrize("dead", [[0], [3], [0, 1, 5]], ids=str)
def test_dead_sensors_are_left_out_and_taken_back(dead, source):
    sound, samples = scene(7, source)
    samples[2 * RATE : 4 * RATE, dead] = 0
    beamformer = make(*BEAMS)
    broken = beamformer.process(samples[: 4 * RATE]).T
    assert not beamformer.weights[..., dead].any()
    assert db((broken[0] - sound[: broken.shape[1]])[-RATE:]) < -9
    mended = run(beamformer, samples[4 * RATE :])
    assert beamformer.weights[:, 1:, dead].all()
    assert db(mended[0, LAST] - sound[LAST]) < -13
    assert "solver_failures" not in beamformer.events.counts


def test_the_last_sensor_left_stands_in_for_the_reference():
    sound = rushing(2, 1)
    samples = wave(sound, 20, LINE[:2]) * [0, 1]
    for out in run(make(*BEAMS, positions=LINE[:2]), samples):
        assert db((out - sound)[LAST]) < -30


@pytest.mark.parametrize("source", [talker, rushing])
def test_every_beam_estimates_the_target_at_the_chosen_reference(source):
    target = wave(source(2, 1), 20)
    beamformer = make(BEAMS[0], BEAMS[1], BEAMS[3], array={"reference": 4})
    for out in run(beamformer, target + hiss(2, 3, 6, 0.03)):
        assert db((out - target[:, 4])[LAST]) < -25


@pytest.mark.parametrize(
    "settings",
    [
        {"signal": {"frame_samples": 16, "hop_samples": 7}},
        {"signal": {"frame_samples": 333, "hop_samples": 100}},
        {"signal": {"frame_samples": 4096}},
        {"covariance": {"memory_samples": 1}},
        {"covariance": {"window": "sliding", "memory_samples": 1}},
        {"beam": {"uncertainty_deg": 0}},
        {"beam": {"uncertainty_deg": 90}},
        {"beam": {"spread_deg": 360, "density": "uniform"}},
        {"beam": {"elevation_deg": 90}, "positions": CIRCLE},
        {"beam": {"elevation_deg": -40}, "positions": CIRCLE},
        {"beam": {"elevation_deg": 30}, "positions": LINE[:, [0, 2, 1]]},
        {"beam": {"azimuth_deg": 90}},
        {"positions": LINE[[0, 0, 3]]},
        {"positions": 20 * LINE},
        {"positions": np.outer(np.arange(40), [0, 0.01, 0])},
    ],
    ids=lambda settings: " ".join(
        f"{k} {v if isinstance(v, dict) else v.shape}" for k, v in settings.items()
    ),
)
def test_a_talker_comes_through_at_the_edges_of_the_settings(settings):
    settings = {"positions": LINE} | settings
    beam, positions = (
        {"azimuth_deg": 20, "elevation_deg": 0} | settings.pop("beam", {}),
        settings["positions"],
    )
    sound = talker(2, 1)
    samples = wave(sound, beam["azimuth_deg"], positions, beam["elevation_deg"])
    beamformer = make(beam, beam | {"track": True}, **settings)
    for out in run(beamformer, samples + hiss(2, 3, len(positions), 0.03)):
        assert db((out - sound)[LAST]) < -13
    assert "solver_failures" not in beamformer.events.counts


@pytest.mark.parametrize("source", [talker, rushing])
def test_a_presumed_covariance_can_come_from_a_file(source, tmp_path):
    looks = np.exp(2j * np.pi / 343 * np.outer(np.fft.rfftfreq(1024, 1 / RATE), LINE @ direction(20)))
    np.save(tmp_path / "target.npy", looks[:, :, None] * looks[:, None].conj())
    sound, samples = scene(3, source)
    (out,) = run(make({"covariance_file": str(tmp_path / "target.npy")}), samples)
    assert db((out - sound)[LAST]) < -13
