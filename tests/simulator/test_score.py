import numpy as np
import pytest

from rtbf.config.load import load_config
from rtbf.simulator.scene import Scene
from rtbf.simulator.score import score
from rtbf.simulator.truth import Truth

CONFIG = {
    "signal": {"kind": "iq"},
    "array": {"layout": "ula", "n_sensors": 4, "spacing_wavelengths": 0.5},
    "beam": [{"azimuth_deg": 20}],
}


def test_the_measured_sinr_is_the_true_one_and_a_lost_sample_voids_its_window():
    scene = Scene(load_config(CONFIG))
    weights = 3j * scene.medium.array.steering(scene.medium.carrier_hz, [20])
    beams = weights.conj() @ scene.samples(0, 130_000).T
    beams[0, 50_000] = np.nan
    scores = score(scene, ["fixed"], beams, 40_000)
    true_db = Truth(scene).sinr_db(weights, 0)
    assert scores.beams_db["fixed"] == pytest.approx([true_db, np.nan, true_db], abs=0.3, nan_ok=True)
    assert scores.times_s * scene.medium.sample_rate_hz == pytest.approx([20_000, 60_000, 100_000])
