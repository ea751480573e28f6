import json
import shlex
import tracemalloc

import numpy as np
import pytest
import scipy.io
import soundfile

from rtbf import Beamformer
from rtbf.array.presets import PRESETS
from rtbf.simulator.meeting import FAN_DEG, TALKERS, hold_meeting
from tests.cli.scenes import rtbf
from tests.survey.scenes import LINE, RATE_HZ, circle, radio, sound, towards

TWO = [(-20.3, 0, 10), (33.7, 0, 0)]
SQUARE = 0.45 * np.array([(x, y, 0) for x in range(4) for y in range(4)])
MICROPHONES = circle(6, 0.05)


def near(*angles_deg, within=0.3):
    return pytest.approx(list(angles_deg), abs=within)


@pytest.mark.parametrize("method", ["bartlett", "capon", "music"])
def test_each_method_finds_two_sources_their_powers_and_no_sidelobe(bench, method):
    strong, weak = bench.configure(LINE).scan(radio(LINE, TWO), "--method", method)
    assert [strong["azimuth_deg"], weak["azimuth_deg"]] == near(
        -20.3, 33.7, within=1.5 if method == "bartlett" else 0.1
    )
    assert [strong["share"], weak["share"]] == pytest.approx([10 / 12, 1 / 12], rel=0.1)
    assert weak["aliases_deg"] == [near(180 - weak["azimuth_deg"], 0)]


def test_capon_and_music_part_sources_that_bartlett_cannot(bench):
    samples = radio(LINE, [(10, 0, 20), (14, 0, 20)])
    assert bench.configure(LINE).azimuths(samples, "--method", "bartlett") == near(12)
    assert bench.azimuths(samples) == near(10, 14)
    assert bench.azimuths(samples, "--method", "music") == near(10, 14, within=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_channel_errors_and_a_strong_jammer_neither_hide_a_source_nor_invent_one(bench, seed):
    rng, positions = np.random.default_rng(seed), circle(5, 0.35)
    errors = np.exp(0.06 * rng.standard_normal(5) + 0.09j * rng.standard_normal(5))
    first_deg = rng.uniform(-170, 60)
    samples = radio(positions, [(first_deg, 0, 40), (first_deg + 100, 0, 0)], errors=errors, seed=seed)
    assert bench.configure(positions).azimuths(samples) == near(first_deg, first_deg + 100, within=6)


def test_a_scattered_source_is_one_source(bench):
    rays = [(20 + offset, 0, 25 - offset**2 / 4) for offset in np.arange(-8, 9)]
    assert bench.configure(LINE).azimuths(radio(LINE, rays)) == near(20, within=1)


@pytest.mark.parametrize("n_samples", [12, 50, 8000])
def test_noise_alone_has_no_source_unless_one_is_asked_for(bench, n_samples):
    samples = radio(LINE, [], n_samples)
    assert bench.configure(LINE).run("scan", samples) == 0
    assert "No source stands out" in bench.out
    assert [source["clear"] for source in bench.scan(samples, "--sources", 2)] == [False, False]


@pytest.mark.parametrize(
    ("positions", "place"),
    [
        pytest.param(SQUARE, (-130, 40), id="level plane"),
        pytest.param(SQUARE, (180, 0), id="horizon, where azimuth wraps"),
        pytest.param(SQUARE, (0, 90), id="zenith"),
        pytest.param(SQUARE[:, [2, 0, 1]], (25, -30), id="upright plane"),
        pytest.param(np.r_[SQUARE[::2], SQUARE[1::2] + 0.4 * towards(0, 90)], (140, -50), id="volume"),
        pytest.param(LINE[:, [1, 0, 2]], (130, 0), id="line along x"),
        pytest.param(LINE[:, [0, 2, 1]], (0, -25), id="vertical line"),
        pytest.param(LINE[:2], (-35, 0), id="pair"),
    ],
)
def test_every_shape_of_array_finds_what_it_can_tell(bench, positions, place):
    picture = bench.folder / "spectrum.svg"
    (source,) = bench.configure(positions).scan(radio(positions, [(*place, 25)]), "-o", picture)
    # At the horizon of a plane, elevation changes the phases only to second order.
    within_deg = 3 if place == (180, 0) else 0.3
    found = towards(source["azimuth_deg"], source["elevation_deg"])
    assert found @ towards(*place) > np.cos(np.radians(within_deg))
    assert "MUSIC" in picture.read_text()


def test_grating_lobes_and_the_image_in_a_tilted_plane_are_aliases_of_one_source(bench):
    (source,) = bench.configure(2 * LINE).scan(radio(2 * LINE, [(40, 0, 10)]))
    told = [source["azimuth_deg"], source["aliases_deg"][1][0]]
    assert sorted(told) == near(np.degrees(np.arcsin(np.sin(np.radians(40)) - 1)), 40)
    tilted = SQUARE @ np.array([towards(0, 45), towards(90), towards(180, 45)])
    (source,) = bench.configure(tilted).scan(radio(tilted, [(0, 10, 10)]))
    assert sorted([source["elevation_deg"], source["aliases_deg"][0][1]]) == near(10, 80)


def test_elevation_limits_the_search(bench):
    (source,) = bench.configure(SQUARE).scan(radio(SQUARE, [(70, 30, 10)]), "--elevation", 30)
    assert [source["azimuth_deg"], source["elevation_deg"]] == near(70, 30)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_units_and_a_lack_of_noise_do_not_matter(bench, unit):
    samples = radio(LINE, [(-20.3, 0, 200), (33.7, 0, 190)]) / np.float32(1e10)
    assert bench.configure(LINE).azimuths(samples * np.float32(unit)) == near(-20.3, 33.7, within=0.02)


def test_broken_channels_and_samples_are_named_and_left_out(bench):
    samples = radio(LINE, TWO, 20000)
    samples[:, 0], samples[:, 4], samples[8000:, 7] = 0, 50, samples[8000:, 8]
    samples[3000, 2], samples[5000, 3] = np.nan, 1e9
    assert bench.configure(LINE).azimuths(samples) == near(-20.3, 33.7)
    for words in ("channel 0 is dead", "channel 4 is stuck", "channel 7 is duplicated", "NaN", "spike"):
        assert words in bench.errors


def test_start_and_duration_choose_a_stretch(bench):
    samples = np.concatenate([radio(LINE, [(azimuth, 0, 10)], 2 * RATE_HZ) for azimuth in (-40, 0, 40)])
    assert bench.configure(LINE).azimuths(samples, "--start", 2, "--duration", 2) == near(0)
    assert bench.azimuths(samples, "--start", 2.5) == near(0, 40)


def test_a_gap_counts_as_time_and_what_follows_a_retune_is_left_out(bench):
    parts = [radio(LINE, [(azimuth, 0, 10)], 3000) for azimuth in (-40, 0, 40)]
    np.concatenate(parts).tofile(bench.folder / "take.sigmf-data")
    captures = [
        {"core:sample_start": 3000 * k, "core:global_index": RATE_HZ * k, "core:frequency": carrier_hz}
        for k, carrier_hz in enumerate([299792458, 299792458, 5e8])
    ]
    described = {"core:datatype": "cf32_le", "core:num_channels": 10, "core:version": "1.2.0"}
    take = bench.folder / "take.sigmf-meta"
    take.write_text(json.dumps({"global": described, "captures": captures, "annotations": []}))
    assert bench.configure(LINE).azimuths(take) == near(-40, 0)
    assert "retune" in bench.errors
    assert bench.azimuths(take, "--start", 0.5) == near(0)


def test_downconvert_picks_the_channel_that_is_scanned(bench):
    tones = np.exp(2j * np.pi * np.outer(np.arange(8000), [4000, -3000]) / RATE_HZ)
    rays = np.exp(2j * np.pi * np.array([towards(-30), towards(15)]) @ LINE.T)
    samples = (radio(LINE, []) + tones @ rays).astype(np.complex64)
    assert bench.configure(LINE).azimuths(samples) == near(-30, 15)
    bench.configure(LINE, extra="[downconvert]\noffset_hz = -3000\ndecimation = 4")
    assert bench.azimuths(samples) == near(15)


def test_a_stored_covariance_gives_the_sources_of_its_recording(bench):
    samples = radio(LINE, TWO).astype(complex)
    matrix, expected = samples.T @ samples.conj(), bench.configure(LINE).azimuths(samples)
    assert bench.azimuths(matrix) == near(*expected, within=0.01)
    assert bench.azimuths(np.asfortranarray(matrix)) == near(*expected, within=0.01)
    scipy.io.savemat(bench.folder / "R.mat", {"R": matrix})
    assert bench.azimuths(bench.folder / "R.mat") == near(*expected, within=0.01)
    matrix.astype("<c16").tofile(bench.folder / "R.dat")
    assert bench.azimuths(bench.folder / "R.dat", "--datatype", "cf64_le") == near(*expected, within=0.01)
    both_polarisations = np.kron(matrix, np.diag([0, 1])) + np.kron(np.eye(10), np.diag([1, 0]))
    odd = ",".join(map(str, range(1, 20, 2)))
    assert bench.azimuths(both_polarisations, "--channels", odd) == near(*expected, within=0.01)
    matrix[3] = matrix[:, 3] = np.nan
    assert bench.azimuths(matrix) == near(*expected)
    assert "channel 3 is dead" in bench.errors


def test_talkers_are_found_with_a_preset_and_no_configuration(bench):
    positions = PRESETS["respeaker-usb-4"].positions_m
    samples = sound(positions, [(-120, 0, 30), (45, 0, 15), (100, 0, 20)], 3, take_turns=True)
    soundfile.write(bench.folder / "talk.wav", np.pad(samples, ((0, 0), (1, 1))), RATE_HZ)
    flags = "--array", "respeaker-usb-4"
    assert bench.azimuths(bench.folder / "talk.wav", *flags) == near(-120, 45, 100, within=2)
    assert bench.run("scan", bench.folder / "talk.wav", *flags, "-o", bench.folder / "talk.png") == 0
    assert "SRP-PHAT" in bench.out
    assert (bench.folder / "talk.png").read_bytes()[1:4] == b"PNG"


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("frequency_hz", [500, 2345])
def test_a_steady_tone_is_found(bench, frequency_hz, noise):
    time_s = np.arange(2 * RATE_HZ)[:, None] / RATE_HZ + MICROPHONES @ towards(70) / 343
    samples = 0.1 * np.sin(2 * np.pi * frequency_hz * time_s) + noise * sound(MICROPHONES, [])
    samples = np.round(samples * 2**15) / 2**15
    bench.configure(MICROPHONES, "audio")
    narrow = "--band", frequency_hz - 20, frequency_hz + 20
    for flags in (), ("--method", "capon"), ("--method", "bartlett"), narrow:
        assert bench.azimuths(samples, *flags) == near(70, within=1)


def test_one_word_in_a_long_silence_is_listed_as_doubtful(bench):
    samples = sound(MICROPHONES, [], 40)
    samples[RATE_HZ : RATE_HZ + 4000] += sound(MICROPHONES, [(-100, 0, 30)], 1)[:4000]
    (source,) = bench.configure(MICROPHONES, "audio").scan(samples)
    assert ([source["azimuth_deg"]], source["clear"]) == (near(-100, within=3), False)


def test_a_source_that_is_hardly_ever_heard_is_never_clear(bench):
    samples = sound(MICROPHONES, [(70, 0, 20)], 12)
    samples[RATE_HZ : RATE_HZ + 1500] += sound(MICROPHONES, [(-100, 0, 40)], 1)[:1500]
    sources = bench.configure(MICROPHONES, "audio").scan(samples, "--sources", 3)
    assert [(source["clear"], source["share"] > 0.03) for source in sources[:2]] == [
        (True, True),
        (False, False),
    ]


@pytest.mark.parametrize("method", ["srp-phat", "capon"])
@pytest.mark.parametrize("factor", [-1, 0])
def test_an_inverted_or_dead_microphone_does_not_move_a_talker(bench, factor, method):
    samples = sound(MICROPHONES, [(70, 0, 20)], 3) * [1, factor, 1, 1, 1, 1]
    assert bench.configure(MICROPHONES, "audio").azimuths(samples, "--method", method) == near(70, within=2)
    assert f"channel 1 is {'inverted' if factor else 'dead'}" in bench.errors


def test_the_printed_command_gives_each_source_a_beam(bench, monkeypatch):
    monkeypatch.chdir(bench.folder)
    np.savetxt("my array.csv", 100 * SQUARE, delimiter=",")
    radio(SQUARE, [(70, 30, 30), (-130, 50, 20)]).tofile("take.bin")
    flags = "--array", "my array.csv", "--units", "cm", "--carrier", 299792458, "--datatype", "cf32_le"
    assert bench.run("scan", "take.bin", *flags) == 0
    assert rtbf(*shlex.split(bench.out.splitlines()[-1])[1:-1], "beams.npy") == 0
    assert 10 * np.log10(np.var(np.load("beams.npy")[4000:], axis=0)) == near(30, 20, within=0.5)


def test_rotated_channels_are_told(bench):
    samples = sound(PRESETS["respeaker-hat-6"].positions_m, [(70, 0, 20)], 1)
    bench.run(
        "scan", np.pad(samples, ((0, 0), (2, 0))), "--array", "respeaker-hat-6", "--sample-rate", RATE_HZ
    )
    assert "--channels 2,3,4,5,6,7 would fit" in bench.errors


def test_reverberation_does_not_pull_a_talker_towards_broadside(bench):
    positions = 0.08 * LINE[:4]
    everywhere = np.degrees(np.arcsin(np.linspace(-0.99, 0.99, 60)))
    samples = sound(positions, [(50, 0, 30), *((azimuth, 0, 15) for azimuth in everywhere)], 3)
    assert bench.configure(positions, "audio").azimuths(samples) == near(50, within=3)
    assert bench.azimuths(samples, "--method", "bartlett", "--band", 300, 2000) != near(50, within=3)


@pytest.mark.parametrize("method", ["srp-phat", "capon", "music"])
def test_audio_noise_has_no_source(bench, method):
    assert bench.configure(MICROPHONES, "audio").scan(sound(MICROPHONES, []), "--method", method) == []


def test_a_source_that_never_pauses_hides_another_from_srp_phat_which_says_so(bench):
    samples = sound(MICROPHONES, [(-45, 0, 30), (45, 0, 10)], 1)
    assert bench.configure(MICROPHONES, "audio").run("scan", samples) == 0
    assert "--method capon may show others" in bench.out
    assert bench.azimuths(samples, "--method", "capon") == near(-45, 45, within=1)


def test_steady_sources_under_water_are_found_by_capon_even_beneath_a_louder_one(bench):
    positions = 0.2 * LINE
    samples = sound(positions, [(-35, 0, 30), (20, 0, 0)], speed_m_s=1500)
    assert bench.configure(positions, "audio", "speed_m_s = 1500").azimuths(samples) == near(
        -35, 20, within=1
    )


def test_memory_does_not_grow_with_the_recording(bench):
    def peak_bytes(n_samples):
        np.save(bench.folder / "long.npy", np.tile(radio(LINE, TWO, 2**14), (n_samples >> 14, 1)))
        tracemalloc.start()
        try:
            assert len(bench.scan(bench.folder / "long.npy")) == 2
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    bench.configure(LINE).scan(radio(LINE, TWO))
    assert peak_bytes(2**20) < 1.2 * peak_bytes(2**17)


GOOD = radio(LINE, TWO, 500)


@pytest.mark.parametrize(
    ("recording", "flags", "message"),
    [
        (0 * GOOD, [], "silent"),
        (GOOD[:1], [], "too few usable samples"),
        (np.nan * GOOD, [], "too few usable samples"),
        (GOOD * np.eye(10, dtype=np.float32)[0], [], "two working channels"),
        (GOOD[:, :9], [], "has 9 channels"),
        (GOOD[:10], [], "not Hermitian"),
        (np.ones((10, 10), complex) - np.eye(10), [], "not positive semidefinite"),
        (np.diag([np.inf] + [1] * 9).astype(complex), [], "NaN or infinity"),
        (np.eye(10), [], "real"),
        (np.eye(10, dtype=complex), ["--start", 1], "not to a covariance matrix"),
        (GOOD, ["--start", 1], "only 0.03125 s long"),
        (GOOD, ["--method", "srp-phat"], "applies to audio"),
        (GOOD, ["--band", 1, 2], "applies to audio"),
        (GOOD, ["--sources", 0], "must be 1 to"),
        (GOOD, ["--sources", 10, "--method", "music"], "fewer than the 10 sensors"),
        (GOOD, ["-o", "spectrum.txt"], "must end in .png"),
    ],
)
def test_bad_input_names_its_cause(bench, recording, flags, message):
    assert bench.configure(LINE).run("scan", recording, *flags) == 2
    assert message in bench.errors


def test_a_band_without_a_bin_is_refused(bench):
    assert bench.configure(MICROPHONES, "audio").run("scan", sound(MICROPHONES, []), "--band", 9e3, 1e4) == 2
    assert "holds no frequency bin" in bench.errors


def test_a_talker_is_found_in_a_third_of_a_second(bench):
    samples = sound(MICROPHONES, [(70, 0, 20)], 1)[: RATE_HZ // 3]
    assert bench.configure(MICROPHONES, "audio").azimuths(samples) == near(70, within=3)


def test_a_transmitter_with_echoes_is_one_source_and_the_beamformer_agrees(bench):
    rng = np.random.default_rng(0)
    waves = np.c_[1j ** rng.integers(4, size=16000), np.exp(1j * np.cumsum(0.3 * rng.standard_normal(16000)))]
    rays = np.exp(2j * np.pi * np.array([towards(-30), towards(25)]) @ LINE.T)
    signatures = rays + 0.4 * rng.standard_normal((2, 10, 2)) @ [1, 1j]
    samples = (radio(LINE, [], 16000) + 10 * waves @ signatures + 5 * rng.standard_normal(10)).astype("c8")
    found = bench.configure(LINE).azimuths(samples)
    assert found == near(-30, 25, within=3)
    assert json.loads(bench.out)["method"] == "signatures"
    beamformer = Beamformer.from_config(bench.config)
    beamformer.process(samples)
    assert sorted(source["azimuth_deg"] for source in beamformer.status()["sources"]) == near(*found)
    assert [source["clear"] for source in bench.scan(samples, "--sources", 3)] == [True, True, False]


def test_swapped_cables_are_suspected(bench):
    assert (
        bench.configure(LINE).run("scan", radio(LINE, [(20, 0, 20)])[:, [3, 1, 2, 0, 4, 7, 6, 5, 8, 9]]) == 0
    )
    assert "fits no direction" in bench.out


def test_talkers_are_listed_beside_a_fan_that_is_always_the_clearest(bench):
    positions = [[-0.032, 0, 0], [0, -0.032, 0], [0.032, 0, 0], [0, 0.032, 0]]
    config = {"signal": {"kind": "audio", "sample_rate_hz": 16000}, "array": {"positions_m": positions}}
    samples = hold_meeting(Beamformer(config).setup.array).samples
    azimuths_deg = sorted(bench.configure(np.array(positions), "audio").azimuths(samples))
    assert azimuths_deg == pytest.approx(sorted([FAN_DEG, *(azimuth for azimuth, _ in TALKERS)]), abs=8)
