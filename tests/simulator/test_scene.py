import re

import numpy as np
import pytest

from rtbf.config.load import load_config
from rtbf.dsp.downconvert import Downconverter
from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.simulator.scene import Scene
from rtbf.simulator.truth import Truth
from rtbf.sources import simulator
from rtbf.stream import Block

RADIO = {
    "signal": {"kind": "iq", "sample_rate_hz": 1e5},
    "array": {"layout": "ula", "n_sensors": 6, "spacing_wavelengths": 0.5},
}
SONAR = {
    "signal": {"kind": "audio", "sample_rate_hz": 8000},
    "array": {"layout": "ula", "n_sensors": 4, "spacing_m": 0.25, "speed_m_s": 1500},
}
WIDE_RADIO = {
    "signal": {"kind": "iq", "sample_rate_hz": 2e7, "carrier_hz": 1e8},
    "array": {"layout": "ula", "n_sensors": 4, "spacing_m": 1.5},
}


def configure(base, *emitters, **source):
    return load_config(base | {"source": {"kind": "simulator", "emitter": emitters, **source}})


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


@pytest.mark.parametrize("base", [RADIO, SONAR])
def test_samples_depend_on_the_seed_and_index_alone(base):
    emitters = (
        {"azimuth_deg": 10, "waveform": "qpsk", "speed_deg_s": 20},
        {"azimuth_deg": -30, "spread_deg": 5, "period_s": 0.01, "duty": 0.5},
    )
    whole = Scene(configure(base, *emitters, seed=3)).samples(0, 6000)
    scene = Scene(configure(base, *emitters, seed=3))
    pieces = [scene.samples(start, 750) for start in range(5250, -1, -750)]
    np.testing.assert_array_equal(np.concatenate(pieces[::-1]), whole)
    other = Scene(configure(base, *emitters, seed=4)).samples(0, 6000)
    assert abs(np.vdot(other, whole)) < 0.1 * np.vdot(whole, whole).real


@pytest.mark.parametrize("base", [RADIO, SONAR])
@pytest.mark.parametrize("waveform", ["noise", "tone", "bpsk", "qpsk", "am", "fm", "chirp"])
def test_each_waveform_has_its_power_in_its_band(base, waveform):
    rate_hz = base["signal"]["sample_rate_hz"]
    emitter = {"azimuth_deg": 25, "snr_db": 17, "waveform": waveform, "frequency_hz": 0.2 * rate_hz}
    if waveform != "tone":
        emitter |= {"bandwidth_hz": 0.13 * rate_hz, "period_s": 8192 / rate_hz}
    clean = Scene(configure(base, emitter, noise_db=-5)).clean(0, 2**16)[:, 0]
    assert power_db(clean) == pytest.approx(12, abs=0.15)
    spectrum = np.abs(np.fft.fft(clean)) ** 2
    inside = np.abs(np.abs(np.fft.fftfreq(2**16)) - 0.2) < 0.066
    assert spectrum[inside].sum() > 0.99 * spectrum.sum()


def test_qpsk_has_a_clean_constellation_after_its_matched_filter():
    emitter = {"azimuth_deg": 0, "snr_db": 0, "waveform": "qpsk", "bandwidth_hz": 12_500}
    clean = Scene(configure(RADIO, emitter)).clean(0, 10_000)[:, 0]
    edge = np.clip((np.abs(np.fft.fftfreq(10_000, 0.1)) - 0.375) / 0.25, 0, 1)
    symbols = np.fft.ifft(np.fft.fft(clean) * np.cos(np.pi / 2 * edge))[200:-200:10]
    assert np.abs(symbols**4 - np.mean(symbols**4)).max() < 0.05
    assert np.abs(symbols) == pytest.approx(1, abs=0.02)


def test_a_moving_emitter_has_the_textbook_phases_at_every_sample():
    emitter = {"azimuth_deg": -20, "turn_deg": 40, "speed_deg_s": 600, "waveform": "tone", "snr_db": 150}
    samples = Scene(configure(RADIO, emitter, noise_db=-150)).samples(0, 25_000)
    azimuth = np.radians(np.interp(np.arange(25_000), [0, 10_000, 20_000, 30_000], [-20, 40, -20, 40]))
    error = np.abs(samples / samples[:, :1] - np.exp(1j * np.pi * np.outer(np.sin(azimuth), range(6))))
    assert np.median(error[:, -1]) < 1e-3
    assert error.max() < 0.05


@pytest.mark.parametrize(("base", "speed_m_s"), [(SONAR, 1500), (WIDE_RADIO, 299_792_458)])
def test_wideband_delays_are_true_fractions_of_a_sample(base, speed_m_s):
    config = configure(base, {"azimuth_deg": 37, "snr_db": 150}, noise_db=-150, wideband=True)
    samples = Scene(config).samples(0, 2**15)
    lead_s = 3 * config.array.spacing_m * np.sin(np.radians(37)) / speed_m_s
    frequency_hz = np.fft.fftfreq(2**15, 1 / config.signal.sample_rate_hz) + (config.signal.carrier_hz or 0)
    expected = np.fft.ifft(np.fft.fft(samples[:, 0]) * np.exp(2j * np.pi * frequency_hz * lead_s))
    assert power_db((samples[:, 3] - expected)[2000:-2000]) < -70


def test_emitters_switch_on_the_sample():
    emitter = {"azimuth_deg": 0, "start_s": 0.01, "stop_s": 0.052, "period_s": 0.02, "duty": 0.25}
    on = np.flatnonzero(Scene(configure(RADIO, emitter)).clean(0, 9000))
    np.testing.assert_array_equal(on, np.r_[1000:1500, 3000:3500, 5000:5200])


def test_a_scattered_emitter_has_the_covariance_of_its_density():
    emitter = {"azimuth_deg": 10, "spread_deg": 30, "density": "uniform", "snr_db": 0}
    samples = Scene(configure(RADIO, emitter)).samples(0, 100_000)
    rays = np.exp(1j * np.pi * np.outer(range(6), np.sin(np.radians(np.linspace(-5, 25, 2001)))))
    expected = rays @ rays.conj().T / 2001 + np.eye(6)
    assert np.abs(samples.T @ samples.conj() / 100_000 - expected).max() < 0.03


def test_channel_errors_have_their_spread_and_channels_their_places():
    array = {"layout": "ula", "n_sensors": 400, "spacing_wavelengths": 0.5, "channels": range(400, 0, -1)}
    emitter = {"azimuth_deg": 0, "snr_db": 100, "waveform": "tone"}
    config = configure(RADIO | {"array": array}, emitter, gain_error_db=0.5, phase_error_deg=5)
    unused, *sensors = Scene(config).samples(0, 1)[0]
    assert abs(unused) < 10
    assert np.std(20 * np.log10(np.abs(sensors))) == pytest.approx(0.5, rel=0.1)
    assert np.std(np.angle(sensors / sensors[0], deg=True)) == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(
    ("base", "source"),
    [
        (RADIO, {}),
        (RADIO | {"downconvert": {"offset_hz": 1e4, "decimation": 4}}, {}),
        (WIDE_RADIO, {"wideband": True}),
    ],
)
def test_true_and_optimal_sinr_are_what_the_samples_show(base, source):
    target, jammer = {"azimuth_deg": 20, "spread_deg": 3}, {"azimuth_deg": -15, "snr_db": 30}
    config = configure(base, target, jammer, gain_error_db=1, phase_error_deg=10, **source)
    silenced = config.source.model_copy(update={"emitter": config.source.emitter[:1]})
    noiseless = silenced.model_copy(update={"emitter": []})
    everything, quiet, noise = (
        Scene(config.model_copy(update={"source": s})).samples(0, 80_000)
        for s in (config.source, silenced, noiseless)
    )
    parts = [quiet - noise, everything - quiet + noise]
    if config.downconvert:
        parts = [Downconverter(config.downconvert, 1e5).process(Block(0, part)).samples for part in parts]
    signal, rest = (part.T.astype(complex) @ part.conj() for part in parts)
    values, vectors = np.linalg.eig(np.linalg.solve(rest, signal))
    truth = Truth(Scene(config), downconvert=config.downconvert)
    assert truth.optimal_sinr_db(0) == pytest.approx(10 * np.log10(values.real.max()), abs=0.25)
    for weights in (vectors[:, values.real.argmax()], np.ones(len(signal))):
        measured_db = power_db(parts[0] @ weights.conj()) - power_db(parts[1] @ weights.conj())
        assert truth.sinr_db(weights[None], 0) == pytest.approx(measured_db, abs=0.25)


def test_audio_sinr_is_that_within_the_targets_band():
    truth = Truth(Scene(configure(SONAR, {"azimuth_deg": 50, "snr_db": 0, "bandwidth_hz": 500})), 512)
    # A tenth of the band carries the power, and its skirts reach a little further.
    assert truth.sensor_sinr_db(0) == pytest.approx(9.4, abs=0.3)
    assert truth.optimal_sinr_db(0) - truth.sensor_sinr_db(0) == pytest.approx(10 * np.log10(4))


@pytest.mark.parametrize("azimuth_deg", [-110, 0, 70, 90, 110])
def test_the_default_jammer_is_not_the_targets_mirror_image(azimuth_deg):
    truth = Truth(Scene(load_config(RADIO | {"beam": [{"azimuth_deg": azimuth_deg}]})))
    assert truth.sensor_sinr_db(0) == pytest.approx(-20, abs=0.1)
    assert truth.optimal_sinr_db(0) > 16


@pytest.mark.parametrize(
    ("emitter", "message"),
    [
        ({"frequency_hz": 433e6}, "emitter[0].frequency_hz = 4.33e+08: must lie between -50000 and 50000"),
        ({"frequency_hz": 4e4, "bandwidth_hz": 3e4}, "bandwidth_hz = 30000: the band must lie"),
        ({"waveform": "tone", "spread_deg": 2}, "spread_deg = 2: the rays of a tone stay coherent"),
        ({"waveform": "chirp"}, "period_s: is required"),
        ({"start_s": 2, "stop_s": 1}, "must lie after start_s"),
        ({"turn_deg": 5}, "needs speed_deg_s"),
        ({"range_m": 5}, "needs signal.carrier_hz"),
        ({"snr": 5}, "did you mean 'snr_db'"),
    ],
)
def test_a_wrong_emitter_is_refused_by_name(emitter, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        Scene(configure(RADIO, {"azimuth_deg": 0} | emitter))


def test_the_source_gives_each_block_when_it_is_due(monkeypatch):
    class Clock:
        now_s = 0.0

        def monotonic(self):
            return self.now_s

        def time_ns(self):
            return 10**18

        def sleep(self, seconds):
            self.now_s += seconds

    monkeypatch.setattr(simulator, "time", clock := Clock())
    source = simulator.SimulatorSource(configure(RADIO, duration_s=0.025, block_samples=1000), Events())
    assert source.read(0.004) is None
    seen = [(source.read(1), clock.now_s) for _ in range(3)]
    assert [(block.end, block.time_ns - 10**18) for block, _ in seen] == [
        (1000, 0),
        (2000, 10**7),
        (2500, 2 * 10**7),
    ]
    assert [now_s for _, now_s in seen] == pytest.approx([0.01, 0.02, 0.025])
    with pytest.raises(EOFError):
        source.read(1)


def signature_of(scene, n_samples=8192):
    """Return what each channel receives of the first emitter, relative to a plane wave from broadside."""
    samples = scene.samples(0, n_samples)
    return np.linalg.eigh(samples.T @ samples.conj())[1][:, -1] * np.sqrt(samples.shape[1])


@pytest.mark.parametrize(("emitter", "source"), [({"echoes_db": -10}, {}), ({}, {"coupling_db": -10})])
def test_echoes_and_coupling_bend_the_signature_by_their_power_and_the_truth_knows(emitter, source):
    bends = []
    for seed in range(8):
        scene = Scene(configure(RADIO, {"azimuth_deg": 0, "snr_db": 60} | emitter, seed=seed, **source))
        signature = signature_of(scene, 256)
        bends.append(1 - abs(signature.mean()) ** 2)
        truth = Truth(scene).covariances(0)[0][0]
        assert np.vdot(signature, truth @ signature).real / 6 == pytest.approx(truth.trace().real, rel=1e-4)
    assert np.mean(bends) == pytest.approx(0.1 * 5 / 6, rel=0.35)


def test_offsets_are_constant_and_leave_the_rest_as_it_was():
    plain, offset = (Scene(configure(RADIO, {"azimuth_deg": 0}, **s)) for s in ({}, {"dc_offset_db": 20}))
    added = offset.samples(0, 9000) - plain.samples(0, 9000)
    np.testing.assert_allclose(added, np.broadcast_to(added[0], added.shape), atol=1e-4)
    assert power_db(added) == pytest.approx(20, abs=4)


def test_skew_delays_each_channel_by_its_own_part_of_a_sample():
    tone = {"azimuth_deg": 0, "snr_db": 60, "waveform": "tone", "frequency_hz": 2e4}
    scene = Scene(configure(RADIO, tone, skew_samples=0.2))
    signature, skews = signature_of(scene), scene.medium.skews_s * 1e5
    np.testing.assert_allclose(
        np.angle(signature / signature[0]), -0.4 * np.pi * (skews - skews[0]), atol=1e-3
    )
    assert 0.05 < skews.std() < 0.4


def test_echoes_come_late_only_in_a_wideband_scene():
    emitter = {"azimuth_deg": 0, "snr_db": 60, "echoes_db": 0, "echo_delay_s": 0.02}
    direct = Scene(configure(SONAR, {"azimuth_deg": 0, "snr_db": 60})).samples(0, 32768)[:, 0]
    echoed = Scene(configure(SONAR, emitter)).samples(0, 32768)[:, 0]
    response = np.fft.irfft(np.fft.rfft(echoed - direct) * np.fft.rfft(direct).conj()) / (direct @ direct)
    assert np.sum(response[20:170] ** 2) > 0.5
    assert np.abs(response[200:-20]).max() < 0.05
    with pytest.raises(ConfigError, match=r"emitter\[0\].echo_delay_s = 0.02: needs source.wideband"):
        Scene(configure(RADIO, emitter))
