"""The radio scenes on which the default tuning is judged, built without any of rtbf's own code."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

CARRIER_HZ = 299_792_458.0
"""Makes the wavelength a metre."""


@dataclass(frozen=True)
class Emitter:
    azimuth_deg: float
    power_db: float = 0.0
    spread_deg: float = 0.0
    elevation_deg: float = 0.0
    density: str = "gaussian"

    def covariance(self, positions):
        shares = (np.arange(400) + 0.5) / 400 - 0.5 if self.spread_deg else np.zeros(1)
        offsets = 10 * shares if self.density == "gaussian" else shares
        powers = np.exp(-(offsets**2) / 2) if self.density == "gaussian" else np.ones_like(offsets)
        rays = steering(positions, self.azimuth_deg + self.spread_deg * offsets, self.elevation_deg)
        return 10 ** (self.power_db / 10) * (rays * powers / powers.sum()) @ rays.conj().T


@dataclass(frozen=True)
class Scene:
    positions: np.ndarray
    beam: dict
    target: Emitter
    interferers: tuple

    def config(self, beam=None, frame=64, memory=256):
        return {
            "signal": {"kind": "iq", "sample_rate_hz": 1e6, "carrier_hz": CARRIER_HZ, "frame_samples": frame},
            "array": {"positions_m": self.positions.tolist(), "units": "m"},
            "covariance": {"memory_samples": memory},
            "beam": [self.beam | (beam or {})],
        }

    def covariances(self, snr_db, distortion=None):
        """Return the covariance of the target, and that of all else, as the sensors deliver them."""
        identity = np.eye(len(self.positions))
        distortion = identity if distortion is None else distortion
        wanted = 10 ** (snr_db / 10) * self.target.covariance(self.positions)
        others = sum((emitter.covariance(self.positions) for emitter in self.interferers), 0 * identity)
        return distortion @ wanted @ distortion.conj().T, distortion @ others @ distortion.conj().T + identity


def steering(positions, azimuth_deg, elevation_deg=0.0):
    """Return (n_sensors, n_azimuths)."""
    azimuth, elevation = np.broadcast_arrays(
        np.radians(np.atleast_1d(azimuth_deg)), np.radians(elevation_deg)
    )
    towards = [np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)]
    return np.exp(2j * np.pi * positions @ towards)


def line(n, spacing=0.5):
    return np.c_[np.zeros(n), spacing * np.arange(n), np.zeros(n)]


def circle(n, radius):
    angle = 2 * np.pi * np.arange(n) / n
    return radius * np.c_[np.cos(angle), np.sin(angle), np.zeros(n)]


def grid(n_rows, n_columns):
    return 0.5 * np.array([[x, y, 0] for x in range(n_rows) for y in range(n_columns)], float)


def channel_errors(n, rng):
    """Gains off by 0.5 dB and phases by 5 degrees, as standard deviations."""
    return np.diag(
        10 ** (0.5 * rng.standard_normal(n) / 20) * np.exp(1j * np.radians(5 * rng.standard_normal(n)))
    )


def coupling(n, rng):
    """Channel errors, and every channel leaking into the others at -26 dB in all."""
    return channel_errors(n, rng) + 0.05 * complex_noise((n, n), rng) / np.sqrt(n)


def complex_noise(shape, rng):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def draw(covariance, n_samples, rng):
    """Return Gaussian snapshots, (n_samples, n_sensors) complex64."""
    values, vectors = np.linalg.eigh(covariance)
    colour = (vectors * np.sqrt(values.clip(0))).T
    return (complex_noise((n_samples, len(values)), rng) @ colour).astype(np.complex64)


def loss_db(weights, wanted, unwanted):
    """Return how far the SINR of `weights` lies below the best that any weights reach."""
    sinr = np.vdot(weights, wanted @ weights).real / np.vdot(weights, unwanted @ weights).real
    return 10 * np.log10(scipy.linalg.eigvalsh(wanted, unwanted)[-1] / sinr)


def _scene(positions, pointed_deg, target, *interferers, **beam):
    beam = {"azimuth_deg": pointed_deg, "elevation_deg": target.elevation_deg} | beam
    return Scene(positions, beam, target, interferers)


_E = Emitter
_WIDE = _E(10, 20, 10, density="uniform")
_CLOUD = np.random.default_rng(1).uniform(-1, 1, (12, 3))

SCENES = {
    "paper": _scene(line(10), 34, _E(30, 0, 4), _WIDE, spread_deg=6),
    "line 10, two jammers": _scene(line(10), 33, _E(30), _E(-20, 30), _E(0, 30)),
    "line 10, 60 dB jammers": _scene(line(10), 33, _E(30), _E(-21, 60), _E(2, 60)),
    "line 10, close jammer": _scene(line(10), 2, _E(0), _E(13, 30)),
    "line 10, near endfire": _scene(line(10), 72, _E(68), _E(20, 30), _E(-35, 20, 3)),
    "line 10, alone": _scene(line(10), 14, _E(10)),
    "line 2": _scene(line(2), 3, _E(0), _E(40, 20)),
    "line 3": _scene(line(3), 13, _E(10), _E(-35, 30)),
    "line 4": _scene(line(4), 23, _E(20), _E(-25, 30), _E(-60, 20)),
    "line 8, grating lobes": _scene(line(8, 1.2), 12, _E(10), _E(-12, 30), _E(33, 30)),
    "line 32, scattered": _scene(line(32), 34, _E(30, 0, 4), _WIDE, spread_deg=6),
    "line 64": _scene(line(64), 22, _E(20), _E(-20, 30), _E(8, 30), _E(45, 20, 2)),
    "circle 4": _scene(circle(4, 0.3), 48, _E(45), _E(160, 30)),
    "circle 5, one jammer": _scene(circle(5, 0.35), 43, _E(40), _E(150, 30)),
    "circle 5, two jammers": _scene(circle(5, 0.35), 43, _E(40), _E(150, 30), _E(-70, 20)),
    "circle 5, small": _scene(circle(5, 0.17), 44, _E(40), _E(130, 30), _E(-100, 20)),
    "circle 5, scattered": _scene(circle(5, 0.35), 34, _E(30, 0, 4), _E(120, 20, 3), spread_deg=6),
    "circle 5, jammer above": _scene(circle(5, 0.4), 43, _E(40), _E(170, 30, 0, 40)),
    "circle 8": _scene(circle(8, 0.6), -57, _E(-60), _E(0, 30), _E(100, 40), _E(-150, 20, 5)),
    "circle 16": _scene(circle(16, 1.2), 93, _E(90, 0, 2), _E(60, 30), _E(-100, 30, 0, 20), spread_deg=3),
    "plane 4 x 4": _scene(grid(4, 4), 33, _E(30, 0, 0, 45), _E(120, 30, 0, 30), _E(-60, 30, 0, 60)),
    "plane 8 x 8": _scene(grid(8, 8), 33, _E(30, 0, 0, 60), _E(30, 30, 0, 20), _E(-60, 30, 3, 50)),
    "cloud 12": _scene(_CLOUD, 63, _E(60, 0, 0, 20), _E(0, 30, 0, -10), _E(150, 30, 0, 50)),
}
