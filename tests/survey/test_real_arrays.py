"""Third-party recordings, against the directions that came with them."""

import json

import numpy as np
import pytest

from tests.survey.scenes import LINE, towards


@pytest.mark.parametrize(
    ("name", "take"), [("cmu_kinect4", 0), ("respeaker_usb_6ch", 0), ("respeaker_usb_6ch", 1)]
)
def test_talkers_are_found_within_eight_degrees(bench, shared_data, name, take):
    meta = json.loads((shared_data / name / "meta.json").read_text())
    take = meta["sources"][take]
    bench.configure(meta["mic_positions_m"], "audio", f"channels = {take.get('mic_channels', [0, 1, 2, 3])}")
    found = np.sort(np.mod(bench.azimuths(shared_data / name / take["file"]), 360))
    assert list(found) == pytest.approx(sorted(np.atleast_1d(take["azimuth_deg"])), abs=8)


@pytest.mark.parametrize("method", ["bartlett", "capon", "music"])
def test_three_sky_sources_are_found_within_one_and_a_half_degrees(bench, shared_data, method):
    folder = shared_data / "lofar_rs509"
    gains = np.loadtxt(folder / "gains_sb350.csv", delimiter=",") @ [1, 1j]
    inputs = np.fromfile(folder / "20170621_072634_sb350_xst.dat", "<c16").reshape(96, 96)
    inputs /= np.outer(gains.conj(), gains)
    n = np.arange(48)
    matrix = sum(inputs[np.ix_(side, side)] for side in (2 * n + n % 2, 2 * n + 1 - n % 2))
    flags = "--array", folder / "positions_enu_m.csv", "--carrier", 68359375, "--method", method
    found = [towards(source["azimuth_deg"], source["elevation_deg"]) for source in bench.scan(matrix, *flags)]
    # Cas A, Cyg A and the Sun, by compass bearing.
    truths = [towards(90 - bearing, up) for bearing, up in ((299.98, 68.94), (296.00, 32.65), (97.63, 35.16))]
    assert np.degrees(np.arccos(np.sum(np.multiply(found, truths), axis=1))).max() < 1.5
    assert "channel 46 is dead" in bench.errors


def test_a_transmitter_in_a_room_is_one_source(bench, shared_data):
    folder = shared_data / "nflop_rtlsdr"
    bench.configure(LINE[:9])
    n_near = n_alone = 0
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        sources = bench.scan(np.load(folder / name) @ [1, 1j])
        n_near += abs(sources[0]["azimuth_deg"] - truth["azimuth_deg"]) < 10
        n_alone += len(sources) == 1
    assert n_near >= 24
    assert n_alone >= 22
