"""The roster of IQ sources, and the beams that need no direction."""

import numpy as np
import pytest

import rtbf
from tests.dsp.iq.helpers import CIRCLE, noise_for, power_db, received, sinr_db, whole
from tools.iq_flaws import FLAWS, N_SAMPLES, config_for, waveform
from tools.iq_scenes import complex_noise, line

DISTINCT = {"target": "distinct"}


def play(beamformer, rng, *emitters, positions=CIRCLE, n_blocks=1):
    """Each emitter is a waveform, a level and an azimuth. Return the last block's beams and signals."""
    for _ in range(n_blocks):
        sent = [waveform(kind, rng) for kind, _, _ in emitters]
        arrivals = (received(positions, x, *emitter[1:]) for x, emitter in zip(sent, emitters, strict=True))
        out = beamformer.process(sum(arrivals) + noise_for(positions, rng))
    return out.T, sent


def active(beamformer):
    return {round(s["azimuth_deg"] / 5) * 5: s for s in beamformer.status()["sources"] if s["active"]}


@pytest.mark.parametrize("kinds", [("qpsk", "fm", "ofdm"), ("white",) * 3])
def test_sources_are_listed_fall_silent_return_under_their_ids_and_are_forgotten(kinds):
    config = config_for(line(8), {"target": "active"}, sample_rate_hz=1e4)
    beamformer, rng = rtbf.Beamformer.from_config(config), np.random.default_rng(0)
    emitters = list(zip(kinds, (20, 17, 5), (-40, 5, 35), strict=True))
    play(beamformer, rng, *emitters, positions=line(8), n_blocks=2)
    first = active(beamformer)
    assert {azimuth: round(s["level_db"]) for azimuth, s in first.items()} == {-40: 20, 5: 17, 35: 5}
    play(beamformer, rng, *emitters[1:], positions=line(8), n_blocks=6)
    assert set(active(beamformer)) == {5, 35}
    play(beamformer, rng, *emitters, positions=line(8), n_blocks=2)
    assert {a: s["id"] for a, s in active(beamformer).items()} == {a: s["id"] for a, s in first.items()}
    play(beamformer, rng, emitters[1], positions=line(8), n_blocks=26)
    assert [s["id"] for s in beamformer.status()["sources"]] == [first[5]["id"]]


@pytest.mark.parametrize("n_sensors", [1, 2, 5, 16])
@pytest.mark.parametrize("subbands", [1, 8])
def test_noise_that_is_uneven_coloured_and_offset_has_no_sources(n_sensors, subbands):
    rng = np.random.default_rng(1)
    noise = np.column_stack([waveform("white", rng, 65536) for _ in range(n_sensors)])
    noise = (noise + 0.7 * np.roll(noise, 1, axis=0)) * 10 ** rng.uniform(-0.3, 0.3, n_sensors)
    config = {"signal": {"kind": "iq", "subbands": subbands}, "array": {"n_sensors": n_sensors}}
    beamformer = rtbf.Beamformer.from_config(config | {"beam": [DISTINCT]})
    assert not whole(beamformer, noise + complex_noise((n_sensors,), rng)).any()
    assert beamformer.status()["sources"] == []
    assert beamformer.status()["beams"][0]["target_state"] == "absent"


@pytest.mark.parametrize("flaw", ["skew", "images", "late echo"])
def test_one_source_is_listed_once_whatever_the_receiver_does_to_it(flaw):
    rng = np.random.default_rng(2)
    sent, noise = waveform("ofdm", rng), noise_for(CIRCLE, rng)
    parts = received(CIRCLE, sent, 40, 30), 0 * noise, noise
    parts = (
        FLAWS[flaw](*parts, rng) if flaw in FLAWS else (*parts, received(CIRCLE, np.roll(sent, 7), 30, 150))
    )
    beamformer = rtbf.Beamformer.from_config(config_for(CIRCLE, DISTINCT, DISTINCT))
    beamformer.process(sum(parts))
    assert list(active(beamformer)) == [30]


@pytest.mark.parametrize("subbands", [1, 8])
def test_each_source_gets_a_beam_without_any_geometry_and_a_spare_beam_is_silent(subbands):
    rng = np.random.default_rng(3)
    sent, responses = (
        [waveform(kind, rng, 65536) for kind in ("qpsk", "fm", "ofdm")],
        complex_noise((3, 5), rng),
    )
    config = {
        "signal": {"kind": "iq", "subbands": subbands},
        "array": {"n_sensors": 5},
        "beam": [DISTINCT] * 4,
    }
    beamformer = rtbf.Beamformer.from_config(config)
    out = whole(beamformer, 10 * np.transpose(sent) @ responses + complex_noise((65536, 5), rng)).T
    status = beamformer.status()
    assert [source["azimuth_deg"] for source in status["sources"] if source["active"]] == [None] * 3
    for signal, response in zip(sent, responses, strict=True):
        errors_db = [power_db((beam - 10 * response[0] * signal)[32768:-256]) for beam in out]
        assert min(errors_db) < power_db(10 * response[0]) - (15 if subbands == 1 else 8)
    assert sum(beam["source"] is None for beam in status["beams"]) == 1
    assert sum(not beam[32768:].any() for beam in out) == 1


def test_a_distinct_beam_keeps_its_source_through_a_pause():
    beamformer, rng = (
        rtbf.Beamformer.from_config(config_for(CIRCLE, DISTINCT, DISTINCT)),
        np.random.default_rng(4),
    )
    first, second = ("qpsk", 25, 0), ("fm", 15, 120)
    play(beamformer, rng, first, second)
    out, sent = play(beamformer, rng, second, n_blocks=8)
    assert power_db(out[0]) < -4
    assert sinr_db(out[1], sent[0]) > 19
    out, sent = play(beamformer, rng, first, second)
    assert sinr_db(out[0], sent[0]) > 25


def test_an_active_beam_goes_to_the_strongest_unless_it_is_locked():
    beamformer, rng = rtbf.Beamformer.from_config(config_for(CIRCLE)), np.random.default_rng(5)
    steady, louder = ("qpsk", 15, 0), ("fm", 30, 120)
    play(beamformer, rng, steady)
    beamformer.lock()
    out, sent = play(beamformer, rng, steady, louder)
    assert sinr_db(out[0], sent[0]) > 19
    beamformer.unlock()
    out, sent = play(beamformer, rng, steady, louder, n_blocks=5)
    assert sinr_db(out[0], sent[1]) > 28
    assert beamformer.status()["beams"][0]["azimuth_deg"] == pytest.approx(120, abs=1)


def test_more_sources_than_sensors_give_a_sane_output():
    beamformer, rng = (
        rtbf.Beamformer.from_config(config_for(line(3), *[DISTINCT] * 4)),
        np.random.default_rng(6),
    )
    emitters = [(kind, 20, a) for kind, a in zip(("qpsk", "fm", "ofdm") * 2, range(-60, 61, 24), strict=True)]
    out, _ = play(beamformer, rng, *emitters, positions=line(3), n_blocks=4)
    assert max(map(power_db, out)) < 29
    assert 1 <= len(active(beamformer)) <= 3
    assert "solver_failures" not in beamformer.events.counts


@pytest.mark.parametrize("n_sensors", [2, 5])
def test_below_noise_removes_a_jammer_and_keeps_the_reference(n_sensors):
    rng = np.random.default_rng(7)
    noise = complex_noise((N_SAMPLES, n_sensors), rng)
    jammer = 300 * np.outer(waveform("noise", rng), np.exp(2j * np.pi * rng.random(n_sensors)))
    config = {
        "signal": {"kind": "iq"},
        "array": {"n_sensors": n_sensors},
        "beam": [{"target": "below-noise"}],
    }
    beamformer = rtbf.Beamformer.from_config(config)
    out = whole(beamformer, noise + jammer)[2048:, 0]
    assert power_db(out) == pytest.approx(10 * np.log10(n_sensors / (n_sensors - 1)), abs=0.3)
    assert beamformer.weights[0, 0, 0] == pytest.approx(1)
