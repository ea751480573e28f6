"""What `Beamformer` promises, whichever engine and method is behind it."""

import json
from itertools import pairwise

import numpy as np
import pytest

import rtbf
from rtbf.errors import InputError

METHODS = {
    "auto": {},
    "paper": {"tuning": "paper"},
    "mvdr": {"method": "mvdr"},
    "closed-form": {"method": "closed-form"},
    "delay-and-sum": {"method": "delay-and-sum"},
}
N_SAMPLES = 6000


@pytest.fixture(params=["iq", "audio"])
def kind(request):
    return request.param


def config_of(kind, *beams, **tables):
    signal = {"kind": kind, "sample_rate_hz": 16000, "frame_samples": 128}
    size = {"spacing_wavelengths": 0.5} if kind == "iq" else {"spacing_m": 0.04}
    beam = [{"azimuth_deg": 0} | beam for beam in beams or [{}]]
    config = {"signal": signal, "array": {"layout": "ula", "n_sensors": 4} | size, "beam": beam}
    return config | {name: config.get(name, {}) | table for name, table in tables.items()}


def make(*arguments, **tables):
    return rtbf.Beamformer.from_config(config_of(*arguments, **tables))


def noise(kind, shape, seed=0):
    values = np.random.default_rng(seed).standard_normal((*shape, 2), np.float32)
    return values.view(np.complex64)[..., 0] if kind == "iq" else values[..., 0].copy()


def scene(kind):
    """A source at broadside, 20 dB above the sensors' noise."""
    return noise(kind, (N_SAMPLES, 1), 1) + 0.1 * noise(kind, (N_SAMPLES, 4))


def run(beamformer, samples, cuts=()):
    return np.concatenate([*map(beamformer.process, np.split(samples, cuts)), beamformer.flush()])


@pytest.mark.parametrize("window", ["exponential", "sliding"])
@pytest.mark.parametrize("method", METHODS)
def test_output_does_not_depend_on_how_input_is_cut(kind, method, window):
    samples = scene(kind)
    samples.setflags(write=False)
    cuts = np.sort(np.random.default_rng(2).integers(0, N_SAMPLES, 90))
    covariance = {"window": window, "memory_samples": 2048}
    whole, pieces = (run(make(kind, METHODS[method], covariance=covariance), samples, c) for c in ((), cuts))
    assert whole.shape == (N_SAMPLES, 1)
    assert whole.dtype == samples.dtype
    assert np.array_equal(whole, pieces)


@pytest.mark.parametrize("n_samples", [0, 1, 127, 128, 129, 1000])
def test_one_aligned_sample_comes_out_for_each_that_goes_in_again_after_a_flush(kind, n_samples):
    beamformer = make(kind, METHODS["delay-and-sum"])
    for _ in range(2):
        samples = scene(kind)[:n_samples]
        np.testing.assert_allclose(run(beamformer, samples)[:, 0], samples.mean(axis=1), atol=1e-5)


def test_the_default_beam_keeps_its_target(kind):
    samples = scene(kind)
    error = run(make(kind), samples)[:, 0] - noise(kind, (N_SAMPLES,), 1)
    assert np.std(error[1000:]) < np.std(0.1 * noise(kind, (N_SAMPLES,)))


@pytest.mark.parametrize("threads", [1, 2])
def test_beams_do_not_disturb_each_other(kind, threads):
    beams = [beam | {"azimuth_deg": 3 * i} for i, beam in enumerate(METHODS.values())]
    together = run(make(kind, *beams, signal={"threads": threads}), scene(kind))
    for column, beam in zip(together.T, beams, strict=True):
        np.testing.assert_allclose(column, run(make(kind, beam), scene(kind))[:, 0], atol=1e-4)


def test_the_channel_map_picks_and_orders_sensors(kind):
    samples = noise(kind, (1000, 6))
    mapped = run(make(kind, array={"channels": [5, 1, 2, 0]}), samples)
    assert np.array_equal(mapped, run(make(kind), samples[:, [5, 1, 2, 0]]))


def test_any_precision_and_memory_layout_is_taken(kind):
    samples = scene(kind)
    wide = np.asfortranarray(samples.astype(">c16" if kind == "iq" else ">f8"))
    assert np.array_equal(run(make(kind), wide), run(make(kind), samples))


@pytest.mark.parametrize("method", METHODS)
def test_a_single_sensor_passes_through(kind, method):
    samples = noise(kind, (2000, 1))
    np.testing.assert_allclose(
        run(make(kind, METHODS[method], array={"n_sensors": 1}), samples), samples, atol=1e-4
    )


def test_a_wrong_block_is_refused_and_loses_nothing(kind):
    samples, beamformer = scene(kind), make(kind)
    first = beamformer.process(samples[:1000])
    wrong_type = samples.real if kind == "iq" else samples + 0j
    for block, cause in (samples[:, 0], "shape"), (samples[:, :3], "has 3 channels"), (wrong_type, "needs"):
        with pytest.raises(InputError, match=cause):
            beamformer.process(block)
    assert np.array_equal(np.concatenate([first, run(beamformer, samples[1000:])]), run(make(kind), samples))


def test_frozen_weights_stay_and_reset_forgets(kind):
    beamformer = make(kind, METHODS["mvdr"])
    fresh = beamformer.weights
    beamformer.process(scene(kind))
    learned, beamformer.frozen = beamformer.weights, True
    beamformer.process(10 * noise(kind, (2000, 4), 3))
    assert np.array_equal(beamformer.weights, learned)
    assert not np.allclose(learned, fresh, atol=0.01)
    beamformer.reset()
    beamformer.process(scene(kind))
    np.testing.assert_allclose(beamformer.weights, fresh, atol=1e-6)


def test_adding_a_beam_leaves_the_others_as_they_were(kind):
    samples, beamformer = scene(kind), make(kind)
    before = beamformer.process(samples[:3000])
    beamformer.reconfigure(config_of(kind, {"name": "side", "azimuth_deg": 50}, {"name": "main"}))
    after = run(beamformer, samples[3000:])
    assert beamformer.names == ["side", "main"]
    np.testing.assert_allclose(
        np.concatenate([before[:, 0], after[:, 1]]), run(make(kind), samples)[:, 0], atol=1e-5
    )


def test_a_refused_change_leaves_everything_as_it_was(kind):
    samples, beamformer = scene(kind), make(kind)
    before = beamformer.process(samples[:3000])
    with pytest.raises(rtbf.ConfigError, match="frame_samples cannot change from 128 to 64"):
        beamformer.reconfigure(config_of(kind, signal={"frame_samples": 64}))
    with pytest.raises(rtbf.ConfigError, match="covariance_file"):
        beamformer.reconfigure(config_of(kind, {"azimuth_deg": 9}, {"covariance_file": "absent.npy"}))
    assert np.array_equal(np.concatenate([before, run(beamformer, samples[3000:])]), run(make(kind), samples))


def test_steering_makes_no_click(kind):
    """A slow tone moves little from one sample to the next, however the weights jump."""
    phase = 0.1 * np.arange(N_SAMPLES)[:, None] + np.zeros(4)
    samples = (np.exp(1j * phase) if kind == "iq" else np.cos(phase)) + 1e-3 * noise(kind, (N_SAMPLES, 4))
    beamformer, out = make(kind, METHODS["delay-and-sum"]), []
    for azimuth_deg, (start, stop) in zip([0, 80, -60, 0], pairwise(range(0, 6001, 1500)), strict=True):
        beamformer.reconfigure(config_of(kind, METHODS["delay-and-sum"] | {"azimuth_deg": azimuth_deg}))
        out.append(beamformer.process(samples[start:stop]))
    assert np.abs(np.diff(np.concatenate(out)[:, 0])).max() < 0.125


def test_status_is_plain_json(kind):
    beamformer = make(kind, *METHODS.values())
    beamformer.process(scene(kind))
    status = json.loads(json.dumps(beamformer.status(), allow_nan=False))
    assert [beam["name"] for beam in status["beams"]] == ["main", "beam1", "beam2", "beam3", "beam4"]
    assert [channel["state"] for channel in status["channels"]] == ["ok"] * 4
    assert 0 <= status["beams"][1]["gap_db"] < 1
    assert beamformer.weights.shape == (5, 1 if kind == "iq" else 65, 4)


def test_a_retune_keeps_the_sensors_where_they_are():
    config = config_of("iq", METHODS["delay-and-sum"] | {"azimuth_deg": 30}, signal={"carrier_hz": 1e9})
    beamformer = rtbf.Beamformer.from_config(config)
    beamformer.retune(0.5e9)
    beamformer.process(noise("iq", (128, 4)))
    np.testing.assert_allclose(beamformer.weights[0, 0], np.exp(0.25j * np.pi * np.arange(4)) / 4)
