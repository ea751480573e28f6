"""The list of sources, and the beams that take their direction from it."""

import tracemalloc

import numpy as np
import pytest
import scipy.signal

from rtbf.array.model import direction
from tests.dsp.audio.sounds import (
    CIRCLE,
    LINE,
    RATE,
    config_of,
    db,
    hiss,
    in_room,
    make,
    moving,
    run,
    rushing,
    talker,
    wave,
)

ACTIVE, DISTINCT = {"target": "active"}, {"target": "distinct"}
SEATS = 20, -40, 150
TURN = 2 * RATE


def turns(order, hear=in_room):
    """Return what each talker gives in turns of 2 s, (3, n_samples, n_sensors), and the noisy sum."""
    dry = np.zeros((3, len(order), TURN))
    for i, who in enumerate(order):
        if who is not None:
            dry[who, i, :-2000] = talker(2, i)[:-2000]
    heard = [
        hear(sound.ravel(), seat, CIRCLE) if sound.any() else np.zeros((sound.size, 6))
        for sound, seat in zip(dry, SEATS, strict=True)
    ]
    return np.array(heard), sum(heard) + hiss(2 * len(order), 9, 6, 0.03)


def watch(beamformer, samples, every=RATE // 4):
    """Return the output, (n_beams, n_samples), and the status after each block."""
    parts, statuses = [], []
    for start in range(0, len(samples), every):
        parts.append(beamformer.process(samples[start : start + every]))
        statuses.append(beamformer.status())
    return np.concatenate([*parts, beamformer.flush()]).T, statuses


def off_deg(found, azimuth_deg, elevation_deg=0):
    cosine = direction(found["azimuth_deg"], found["elevation_deg"]) @ direction(azimuth_deg, elevation_deg)
    return np.degrees(np.arccos(min(cosine, 1)))


def share_db(wanted, out):
    return 20 * np.log10(abs(wanted @ out) / (wanted @ wanted) + 1e-30)


def washing_machine(seconds):
    """Sloshing noise, a motor that hums and speeds up, and a thumping drum."""
    time = np.arange(seconds * RATE) / RATE
    slosh = hiss(seconds, 5) * (1.2 + np.sin(2 * np.pi * 1.5 * time)) ** 2 / 3
    hum = sum(np.sin(2 * np.pi * k * (100 * time + time**2)) / k for k in range(1, 12))
    thumps = 4 * scipy.signal.lfilter([1], [1, -0.9], hiss(seconds, 6)) * np.exp(-12 * (3 * time % 1))
    return (sound := slosh + hum * (1.3 + np.sin(2 * np.pi * 1.5 * time)) + thumps) / sound.std()


def test_sources_are_born_fall_silent_and_return_under_their_ids():
    heard, samples = turns([0, 1, None, 0, 2, 1])
    _, statuses = watch(make(ACTIVE, positions=CIRCLE), samples)
    late_in_turn = statuses[6::8]
    active = [[source["id"] for source in status["sources"] if source["active"]] for status in late_in_turn]
    assert active == [[1], [2], [], [1], [3], [2]]
    for source, seat, sound in zip(statuses[-1]["sources"], SEATS, heard, strict=True):
        assert source["azimuth_deg"] == pytest.approx(seat, abs=4)
        assert source["level_db"] == pytest.approx(db(sound[abs(sound[:, 0]) > 1e-2]), abs=6)


def test_a_source_that_stays_silent_is_forgotten_and_its_id_is_not_used_again():
    beamformer, word = make(ACTIVE, positions=CIRCLE), wave(talker(0.3, 1), 20, CIRCLE)
    beamformer.process(word)
    assert [source["id"] for source in beamformer.status()["sources"]] == [1]
    beamformer.process(np.zeros((20 * RATE, 6)))
    assert beamformer.status()["sources"] == []
    assert beamformer.status()["beams"][0]["target_state"] == "absent"
    beamformer.process(word)
    assert [source["id"] for source in beamformer.status()["sources"]] == [2]


@pytest.mark.parametrize("positions", [LINE[:2], LINE, CIRCLE], ids=["pair", "line", "circle"])
@pytest.mark.parametrize("kind", ["silence", "white", "diffuse"])
def test_silence_and_noise_give_no_source(kind, positions):
    samples = hiss(6, 0, len(positions), kind != "silence")
    if kind == "diffuse":
        distances_m = np.linalg.norm(positions[:, None] - positions, axis=-1)
        coherence = np.sinc(2 * np.fft.rfftfreq(len(samples), 1 / RATE)[:, None, None] * distances_m / 343)
        mixing = np.linalg.cholesky(coherence + 1e-3 * np.eye(len(positions)))
        samples = np.fft.irfft((mixing @ np.fft.rfft(samples, axis=0)[..., None])[..., 0], axis=0)
    (active, distinct), statuses = watch(make(ACTIVE, DISTINCT, positions=positions), samples)
    assert not any(status["sources"] for status in statuses)
    np.testing.assert_allclose(active, samples[:, 0], atol=1e-5)
    assert not distinct.any()


def test_a_strong_reflection_is_no_source():
    sound = talker(5, 1)
    samples = wave(sound, 20, CIRCLE, 10) + 0.7 * wave(np.roll(sound, 90), 20, CIRCLE, 55)
    samples += 0.6 * wave(np.roll(sound, 200), 130, CIRCLE) + hiss(5, 2, 6, 0.03)
    _, statuses = watch(make(ACTIVE, positions=CIRCLE), samples)
    assert {source["id"] for status in statuses for source in status["sources"]} == {1}


def test_more_sources_than_sensors_are_found_and_the_output_stays_sane():
    positions, seats = CIRCLE[::2], np.arange(-150, 180, 72)
    samples = sum(wave(talker(5, i), seat, positions) for i, seat in enumerate(seats)) + hiss(5, 9, 3, 0.03)
    beamformer = make(ACTIVE, *[DISTINCT] * 5, positions=positions)
    out = run(beamformer, samples)
    found = sorted(source["azimuth_deg"] for source in beamformer.status()["sources"])
    np.testing.assert_allclose(found, seats, atol=6)
    assert all(-6 < db(column) < db(samples) for column in out)


def test_an_active_beam_hands_over_within_a_syllable_and_without_a_click():
    order = [0, 1, 0, 2, 1, 0]
    heard, samples = turns(order)
    (out,), statuses = watch(make(ACTIVE, positions=CIRCLE), samples)
    assert [status["beams"][0]["source"] for status in statuses[11::8]] == [who + 1 for who in order[1:]]
    for i, who in enumerate(order):
        first = slice(i * TURN, i * TURN + RATE // 2)
        assert share_db(heard[who, first, 0], out[first]) > -8
    assert np.abs(np.diff(out)).max() < 1.2 * np.abs(np.diff(samples[:, 0])).max()


@pytest.mark.parametrize("machine", ["fan", "washing machine"])
def test_a_loud_machine_never_takes_an_active_beam(machine):
    noise = in_room(rushing(8, 4) if machine == "fan" else washing_machine(8), -40, CIRCLE)
    noise[: RATE // 2] = 0
    heard, samples = turns([None, 0, None, 0])
    (out,), statuses = watch(make(ACTIVE, positions=CIRCLE), samples + 3 * noise, 1024)
    beams = [status["beams"][0] for status in statuses if status["beams"][0]["source"]]
    assert {round(beam["azimuth_deg"] / 20) for beam in beams} == {1}
    last = slice(-TURN, None)
    assert share_db(heard[0, last, 0], out[last]) > share_db(3 * noise[last, 0], out[last]) + 10


def test_a_lock_holds_the_beam_on_who_just_spoke_until_it_times_out():
    heard, samples = turns([1, 0, 1, 1])
    beamformer = make(ACTIVE, positions=CIRCLE)
    before = beamformer.process(samples[: 2 * TURN])
    beamformer.lock(timeout_s=2)
    out = np.r_[before[:, 0], run(beamformer, samples[2 * TURN :])[0]]
    locked, free = slice(2 * TURN, 3 * TURN - 2000), slice(3 * TURN + 2000, None)
    assert db(out[locked]) < db(heard[1, locked, 0]) - 8
    assert db(out[free]) > db(heard[1, free, 0]) - 4


def test_distinct_beams_keep_their_sources_through_pauses_and_overlaps():
    heard, samples = turns([0, 1, None, 0])
    late = slice(3 * TURN, None)
    heard[1, late] = heard[1, TURN : 2 * TURN]
    samples[late] += heard[1, late]
    beamformer = make(*[DISTINCT] * 3, positions=CIRCLE)
    first, second, third = run(beamformer, samples)
    for out, ours, theirs in (first, 0, 1), (second, 1, 0):
        assert share_db(heard[ours, late, 0], out[late]) > -6
        assert share_db(heard[theirs, late, 0], out[late]) < -14
    assert not second[: TURN - 1024].any()
    assert not third.any()
    assert [beam["target_state"] for beam in beamformer.status()["beams"]] == ["found", "found", "absent"]


def test_the_output_of_beams_without_a_direction_does_not_depend_on_how_input_is_cut():
    _, samples = turns([0, 1])
    whole, _ = watch(make(ACTIVE, DISTINCT, DISTINCT, positions=CIRCLE), samples, len(samples))
    pieces, _ = watch(make(ACTIVE, DISTINCT, DISTINCT, positions=CIRCLE), samples, 333)
    np.testing.assert_array_equal(whole, pieces)


def test_a_beam_that_is_added_knows_at_once_what_the_scene_has_learned():
    heard, samples = turns([0, 1, 0])
    beamformer = make(positions=CIRCLE)
    beamformer.process(samples)
    beamformer.reconfigure(config_of({}, {"azimuth_deg": -40}, positions=CIRCLE))
    both = heard[0, : RATE // 2] + heard[1, TURN:][: RATE // 2]
    out = run(beamformer, both)[1, -len(both) :]
    assert share_db(heard[1, TURN:, 0][: len(both)], out) > share_db(heard[0, : len(both), 0], out) + 10


def test_sources_keep_their_ids_when_a_microphone_fails_and_returns():
    _, samples = turns([0, 1, 0, 1])
    samples[2 * TURN - 8000 : 3 * TURN - 8000, 2] = 0
    _, statuses = watch(make(DISTINCT, DISTINCT, positions=CIRCLE), samples)
    assert statuses[-1]["counters"]["channel_recoveries"] == 1
    assert [(source["id"], source["beam"]) for source in statuses[-1]["sources"]] == [
        (1, "main"),
        (2, "beam1"),
    ]


@pytest.mark.parametrize("beam", [ACTIVE, {"azimuth_deg": 0, "track": True}], ids=["active", "track"])
@pytest.mark.parametrize(
    ("azimuths_deg", "elevations_deg"),
    [([0, 0, 45, 90, 135, 135], 20), (0, [20, 20, 50, 70, 40, 40])],
    ids=str,
)
def test_a_beam_follows_a_talker_at_45_degrees_a_second(beam, azimuths_deg, elevations_deg):
    sound = talker(5, 1)
    samples = moving(sound, azimuths_deg, CIRCLE, elevations_deg) + hiss(5, 3, 6, 0.03)
    samples += 0.5 * wave(rushing(5, 2), -100, CIRCLE)
    (out,), statuses = watch(make(beam, positions=CIRCLE), samples)
    path = (
        np.interp(np.arange(1, 21) / 4, range(6), np.broadcast_to(x, 6))
        for x in (azimuths_deg, elevations_deg)
    )
    errors_deg = [
        off_deg(status["beams"][0], *at) for status, *at in list(zip(statuses, *path, strict=True))[6:]
    ]
    assert np.median(errors_deg) < 7
    assert max(errors_deg) < 25
    assert len(statuses[-1]["sources"]) == 2
    assert db((out - sound)[RATE:]) < -10


@pytest.mark.parametrize(
    ("azimuth_deg", "state", "words"),
    [
        (20, "found", "has its target: source 1 at azimuth"),
        (40, "doubtful", "is unsure of its target, and keeps source 1"),
        (110, "absent", "finds no source there. It hears source 1 at azimuth"),
    ],
)
def test_a_beam_says_whether_it_has_its_target(azimuth_deg, state, words, caplog):
    caplog.set_level("INFO")
    target = in_room(talker(4, 1), 20, CIRCLE)
    beamformer = make({"azimuth_deg": azimuth_deg}, positions=CIRCLE)
    (out,) = run(beamformer, target + hiss(4, 3, 6, 0.03))
    status = beamformer.status()
    assert status["beams"][0]["target_state"] == state
    assert status["sources"][0]["beam"] == (None if state == "absent" else "main")
    assert words in caplog.text
    assert db(out) < -8 if state == "absent" else db(out) > -3


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 4, 2, 3, 1, 5], [3, 1, 5, 0, 2, 4]], ids=str)
def test_swapped_cables_are_reported_and_the_talker_is_not_nulled(order, caplog):
    samples = (in_room(talker(4, 1), 80, CIRCLE) + hiss(4, 3, 6, 0.03))[:, order]
    beams = {"azimuth_deg": 80}, {"azimuth_deg": 80, "method": "delay-and-sum"}
    beamformer = make(*beams, positions=CIRCLE)
    ours, fixed = run(beamformer, samples)[:, 2 * RATE :]
    swapped = order != sorted(order)
    assert ("order of the cables" in caplog.text) == swapped
    assert beamformer.status()["beams"][0]["target_state"] == ("doubtful" if swapped else "found")
    assert db(ours) > db(fixed) - 2


def test_memory_stays_flat_while_sources_come_and_go():
    words = [wave(talker(0.4, i), 360 * i / 16, CIRCLE, 45 * (i % 2)) for i in range(16)]
    samples = np.concatenate([words[5 * i % 16] for i in range(16)]) + hiss(6.4, 0, 6, 0.01)
    beamformer, sizes = make(ACTIVE, DISTINCT, {}, positions=CIRCLE), []
    beamformer.process(samples)
    tracemalloc.start()
    for _ in range(3):
        beamformer.process(samples)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    sources = beamformer.status()["sources"]
    assert len(sources) == 12 < sources[-1]["id"] - 4
    assert sizes[2] < sizes[1] + 100_000


@pytest.mark.parametrize("pause_s", [0, 0.6])
def test_a_walker_who_turns_round_stays_one_source(pause_s):
    sound = talker(6, 1) * (abs(np.arange(6 * RATE) / RATE - 3.3) >= pause_s / 2)
    beamformer = make({"azimuth_deg": 0, "track": True}, positions=CIRCLE)
    beamformer.process(moving(sound, [0, 0, 45, 90, 45, 0, -45], CIRCLE, 20) + hiss(6, 3, 6, 0.03))
    status = beamformer.status()
    assert [source["id"] for source in status["sources"]] == [1]
    assert status["beams"][0]["azimuth_deg"] == pytest.approx(-45, abs=10)
