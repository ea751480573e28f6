"""A weight for each sensor in each subband."""

import numpy as np
import pytest

import rtbf
from rtbf.errors import ConfigError
from tests.dsp.iq.helpers import CIRCLE, power_db, received, whole
from tools.iq_flaws import config_for, low_pass, signature, waveform
from tools.iq_scenes import CARRIER_HZ, complex_noise, line, steering

N = 32768
LATE = slice(N // 2, -512)


def make(positions, subbands, *beams, **signal):
    return rtbf.Beamformer.from_config(config_for(positions, *beams, subbands=subbands, **signal))


def station(centre, rng):
    signal = low_pass(complex_noise((N,), rng), 0.03) * np.exp(2j * np.pi * centre * np.arange(N))
    return signal / signal.std()


def crowded_band(sent, response, rng):
    stations = [
        received(CIRCLE, station(f, rng), 25, rng.uniform(70, 290)) for f in np.linspace(-0.35, 0.35, 8)
    ]
    return np.outer(sent, response) + sum(stations) + complex_noise((N, 5), rng)


@pytest.mark.parametrize("subbands", [2, 3, 5, 32, 100])
def test_equal_weights_give_what_one_band_does_however_the_input_is_cut(subbands):
    samples = complex_noise((9000, 5), np.random.default_rng(0)).astype(np.complex64)
    beam = {"azimuth_deg": 30, "method": "delay-and-sum"}
    expected = whole(make(CIRCLE, 1, beam), samples)
    beamformer = make(CIRCLE, subbands, beam, sample_rate_hz=1e3)
    out = np.concatenate(
        [*map(beamformer.process, np.split(samples, [1, 700, 701, 5000])), beamformer.flush()]
    )
    assert power_db(out - expected) < power_db(expected) - 60
    assert beamformer.weights.shape == (1, subbands, 5)


@pytest.mark.parametrize("kind", ["white", "qpsk"])
def test_a_wide_target_with_echoes_comes_out_whole_among_more_stations_than_sensors(kind):
    rng = np.random.default_rng(1)
    sent, response = 10 * waveform(kind, rng, N), signature(CIRCLE, 0, -12, rng)
    samples = crowded_band(sent, response, rng)
    errors_db = [
        power_db(
            (whole(make(CIRCLE, subbands, {"azimuth_deg": 2}), samples)[:, 0] / response[0] - sent)[LATE]
        )
        for subbands in (32, 1)
    ]
    assert errors_db[0] < 3 < 10 < errors_db[1]


@pytest.mark.parametrize(
    "beam", [{"method": "delay-and-sum"}, {}, {"tuning": "paper"}, {"method": "closed-form"}]
)
def test_each_subband_is_steered_at_its_own_frequency(beam):
    """The band is a third of the carrier wide, so a wave takes a sample to cross the array."""
    rng, frequencies = np.random.default_rng(2), np.fft.fftfreq(N)
    sent = 10 * low_pass(waveform("white", rng, N), 0.9)
    response = np.exp(2j * np.pi * np.outer(1 + frequencies / 3, line(8)[:, 1]) * np.sin(np.radians(50)))
    samples = np.fft.ifft(np.fft.fft(sent)[:, None] * response, axis=0) + complex_noise((N, 8), rng)
    out = whole(make(line(8), 32, {"azimuth_deg": 50} | beam, sample_rate_hz=CARRIER_HZ / 3), samples)[:, 0]
    assert power_db((out - sent)[LATE]) < -4


def test_below_noise_removes_more_stations_than_there_are_sensors():
    samples = crowded_band(np.zeros(N), np.ones(5), np.random.default_rng(3))
    assert power_db(whole(make(CIRCLE, 32, {"target": "below-noise"}), samples)[LATE]) < 2


def test_a_spoilt_frame_reaches_no_covariance_through_the_filters():
    rng = np.random.default_rng(4)
    samples = received(CIRCLE, waveform("qpsk", rng, N), 10, 0) + complex_noise((N, 5), rng)
    samples[5 * 2048 - 3, 1] = 1e9
    beamformer = make(CIRCLE, 8, {"azimuth_deg": 0})
    beamformer.process(samples[: 7 * 2048])
    assert beamformer.events.counts["spikes"] == 1
    assert np.abs(beamformer._engine.covariances(np.arange(8))).max() < 20


def test_a_beam_carries_on_as_it_was_when_another_is_put_before_it():
    rng = np.random.default_rng(5)
    samples = crowded_band(waveform("qpsk", rng, N), steering(CIRCLE, 0)[:, 0], rng)
    main = {"name": "main", "azimuth_deg": 0, "tuning": "paper"}
    expected, beamformer = whole(make(CIRCLE, 8, main), samples)[:, 0], make(CIRCLE, 8, main)
    before = beamformer.process(samples[: N // 2])[:, 0]
    beamformer.reconfigure(config_for(CIRCLE, {"name": "new", "azimuth_deg": 90}, main, subbands=8))
    after = whole(beamformer, samples[N // 2 :])[:, 1]
    np.testing.assert_allclose(np.concatenate([before, after]), expected, atol=1e-4)


def test_a_frame_that_does_not_fit_the_subbands_is_refused():
    with pytest.raises(ConfigError, match=r"signal\.frame_samples = 1000: must be a multiple of 32"):
        make(CIRCLE, 32, frame_samples=1000)
