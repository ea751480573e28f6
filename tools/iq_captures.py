"""Real captures of one transmitter in a room, on a line of nine coherent RTL-SDRs (NFLOPnet).

A folder holds `truth.json`, which gives each file's `azimuth_deg` and `range_m`, and the files, as int8
(n_samples, 9, 2). There is no clean copy of the signal, so a capture's main eigenvector stands in for its
signature.
"""

import json
from dataclasses import dataclass

import numpy as np

import rtbf
from tools.iq_flaws import config_for, covariance_of
from tools.iq_scenes import line, loss_db

CARRIER_HZ = 1.24e9
POSITIONS_M = line(9) * 299_792_458 / CARRIER_HZ


@dataclass(frozen=True)
class Capture:
    samples: np.ndarray
    """(n_samples, 9), in units of the noise."""
    signature: np.ndarray
    """(9,), at the transmitter's amplitude."""
    place: dict

    def is_apart_from(self, other):
        return abs(self.place["azimuth_deg"] - other.place["azimuth_deg"]) >= 25

    def losses_db(self, beams, jammer=None, jammer_db=0.0):
        """Return how far each of `beams`, pointed at this transmitter, ends below the optimal SINR.

        The transmitter of the capture `jammer` is added without its noise, reversed in time, and
        `jammer_db` above this one.
        """
        samples = self.samples
        if jammer:
            sent = (jammer.samples @ jammer.signature.conj())[::-1]
            gain = 10 ** (jammer_db / 20) * np.linalg.norm(self.signature) / np.linalg.norm(jammer.signature)
            samples = samples + gain * np.outer(sent / sent.std(), jammer.signature)
        config = config_for(POSITIONS_M, *(self.place | beam for beam in beams), carrier_hz=CARRIER_HZ)
        beamformer = rtbf.Beamformer.from_config(config)
        beamformer.process(samples)
        wanted = np.outer(self.signature, self.signature.conj())
        rest = covariance_of(self.samples) - wanted + covariance_of(samples - self.samples)
        return [loss_db(weights, wanted, rest) for weights in beamformer.weights[:, 0]]


def load_captures(folder):
    captures = []
    for name, place in json.loads((folder / "truth.json").read_text()).items():
        samples = np.load(folder / name) @ [1, 1j]
        values, vectors = np.linalg.eigh(covariance_of(samples))
        noise = values[:-1].mean()
        captures.append(
            Capture(samples / np.sqrt(noise), vectors[:, -1] * np.sqrt(values[-1] / noise - 1), place)
        )
    return captures
