"""Keeps the scene of every band current, at a bounded cost."""

import functools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.events import Events
from rtbf.kernels.compiler import kernel
from rtbf.scene.narrowband.census import Census
from rtbf.scene.narrowband.rays import Model, fit_rays
from rtbf.scene.narrowband.scene import Scene, read_scene
from rtbf.scene.narrowband.sky import Sky
from rtbf.types import BoolArray, ComplexArray, RealArray, Samples

_CORE_SHARE = 0.007
_EAGER_SHARE = 0.15
"""For subbands, and for beams that follow the roster and so need it fresh."""
_BURST_LOOKS = 40
_MOST_LOOKS_A_FRAME = 64
_MOST_PATIENCE = 256
_HASTY_SNAPSHOTS = 4096
"""Enough for a scene that is still changing."""
_CHANGED, _HURT, _UNSEEN = 1.0, 2.0, 3.0
"""How urgent a look is: the covariance has moved or is overdue; a beam suffers; the window is new."""
_SNAPSHOTS, _AGE, _DUE, _THRESHOLD = range(4)


class Evidence(Protocol):
    covariances: ComplexArray
    """(n_bands, n_sensors, n_sensors), for all sensors of the array."""
    n_snapshots: RealArray
    """(n_bands,)"""

    def recall(self, band: int) -> tuple[ComplexArray, Samples]:
        """Return the band's mean, (n_sensors,), and recent snapshots, (t, n_sensors)."""


class Watcher:
    """Looks at a band when its covariance has moved by more than chance would move it.

    Looks draw on an allowance that grows with stream time, not with the clock, so that a replay
    gives what the live run gave.
    """

    def __init__(self, sensors: Sensors, census: Census, events: Events) -> None:
        self.sensors, self.census, self._events = sensors, census, events
        n, n_bands = len(sensors), len(sensors.frequencies_hz)
        self.scenes: list[Scene | None] = [None] * n_bands
        self.n_looks = 0
        self.flags: BoolArray = np.zeros((2, n_bands), bool)
        """Where the covariance has moved since the last look; and, for beams to set, where that hurts."""
        self.is_located = len(sensors.array.axes) > 0 and n > 1
        self._rings: list[tuple[float, float | None]] | None = None
        self._share, self._most_patience = _CORE_SHARE, _MOST_PATIENCE
        self._precisions, self._product = np.zeros((n_bands, n, n), complex), np.zeros((n, n), complex)
        self._ledger, self._urgencies = np.zeros((n_bands, 4)), np.zeros(n_bands)
        self._rays: dict[int, Model | None] = {}
        self._reasons = np.zeros(n_bands)
        self._n_beams = 1
        # Costs are estimates for a desktop core.
        self._burst_s = (_BURST_LOOKS + min(n_bands, _MOST_LOOKS_A_FRAME)) * self._look_s(3)
        self._credit_s, self._saved_s = self._burst_s, 0.0

    def serve(self, beams: Sequence[BeamConfig]) -> None:
        """Look where, and as often as, these beams need."""
        rings = list(dict.fromkeys((beam.elevation_deg, beam.range_m) for beam in beams))
        if rings != self._rings:
            self._rings, self._sky_of = rings, functools.lru_cache(64)(lambda sensors: Sky(sensors, rings))
        self._n_beams = sum(beam.auto or beam.track for beam in beams)
        follows = any(beam.track or beam.target in ("active", "distinct") for beam in beams)
        self._share = _EAGER_SHARE if follows or len(self.scenes) > 1 else _CORE_SHARE
        self._most_patience = 1 if any(beam.track for beam in beams) else _MOST_PATIENCE

    def forget(self) -> None:
        """Drop every scene, so that the next `update` looks anew."""
        self.scenes, self.n_looks, self._ledger[:] = [None] * len(self.scenes), 0, 0
        self.census.lose_sight()

    def update(self, covariances: ComplexArray, evidence: Evidence, n_new: int, elapsed_s: float) -> bool:
        """Tell whether a look was taken. `covariances` are of the sensors in use, and have `n_new` more."""
        self._credit_s = min(self._credit_s + self._share * elapsed_s, self._burst_s)
        self._saved_s = min(self._saved_s + self._share * elapsed_s, 0.0)
        ledger, urgencies, n_looks = self._ledger, self._urgencies, self.n_looks
        most = rank_bands(
            covariances,
            evidence.n_snapshots,
            self._precisions,
            self.flags,
            n_new,
            ledger,
            self._product,
            urgencies,
        )
        if self._may_look(most):
            for band in map(int, np.lexsort((-ledger[:, _AGE], -urgencies))[:_MOST_LOOKS_A_FRAME]):
                if self._may_look(urgencies[band]):
                    self._look(band, covariances[band], evidence)
        elif most == _HURT:
            self._events.count("scene_fits_deferred")
        return self.n_looks > n_looks

    def rays(self, band: int) -> Model | None:
        """Return the band's scene as plane waves, unless they do not fit or it changes too fast."""
        scene = self.scenes[band]
        urgency = self._reasons[band]
        is_free = urgency == _UNSEEN and len(self.scenes) == 1
        may_fit = is_free or urgency == _CHANGED or self._credit_s > self._burst_s / 2
        if scene and may_fit and band not in self._rays:
            sky, signatures = self._sky_of(self.sensors.near(band)), scene.parts.signatures
            n, covariance = len(signatures), signatures @ signatures.conj().T + np.eye(len(signatures))
            try:
                model, effort = fit_rays(
                    covariance / np.linalg.eigvalsh(covariance)[0], scene.parts.n_snapshots, sky
                )
            except np.linalg.LinAlgError:
                model, effort = None, 1.0
            self._rays[band] = model
            self._pay(is_free, effort * (1e-3 + 1.2e-8 * n * n * (sky.rays.shape[1] + 8 * n)))
        return self._rays.get(band)

    def _may_look(self, urgency: float) -> bool:
        """While a window fills, each doubling is worth a look. There are few, so they are free.

        Looks that no beam needs leave half of the allowance, or else take half of what comes in.
        """
        if urgency == _CHANGED:
            return self._credit_s > (self._burst_s / 2 if self._saved_s < 0 else 0.0)
        return urgency == _UNSEEN or (urgency == _HURT and self._credit_s > 0)

    def _look(self, band: int, covariance: ComplexArray, evidence: Evidence) -> None:
        sensors, entry, n = self.sensors, self._ledger[band], len(covariance)
        n_snapshots, (mean, snapshots) = float(evidence.n_snapshots[band]), evidence.recall(band)
        # A changed scene is looked at again when the window holds nothing older, and then ever more seldom.
        patience = (
            min(16 * entry[_DUE] / n_snapshots, self._most_patience) if entry[_AGE] > entry[_DUE] else 1
        )
        # Between two independent windows the surprise is 2 n^2 / T, give or take 3 n / T; more if T nears n.
        chance = (2 * n * n + 12 * n) / n_snapshots / (1 - n / n_snapshots) ** 3
        entry[:] = n_snapshots, 0, max(patience, 1) * n_snapshots, chance + 0.1
        self._reasons[band] = urgency = self._urgencies[band]
        if urgency == _HURT:
            snapshots = snapshots[-_HASTY_SNAPSHOTS:]
        if len(sensors) < len(mean):
            mean, snapshots = mean[sensors.used], snapshots[:, sensors.used]
        try:
            sky = self._sky_of(sensors.near(band)) if self.is_located else None
            scene = read_scene(covariance, mean, n_snapshots, snapshots, sky)
            floor = 1e-8 * covariance.trace().real / n
            self._precisions[band] = np.linalg.inv(covariance + floor * np.eye(n))
        except np.linalg.LinAlgError as error:
            self._pay(urgency == _UNSEEN, self._look_s(0))
            self._events.count("solver_failures", f"the last scene is kept: {error}")
            return
        self._pay(urgency == _UNSEEN, self._look_s(len(scene.owners)))
        self.scenes[band], self.n_looks = scene, self.n_looks + 1
        self._rays.pop(band, None)
        self.flags[0, band] = False
        self._events.count("scene_fits")
        self.census.enter(band, scene, sensors)
        for source, i in self.census.present(band).items():
            if scene.misfits(i):
                message = (
                    f"source {source.id} fits no direction by more than {scene.places[i].match:.0%}. Check "
                    "the order of the cables and the geometry; if the receivers' phases change at each "
                    "start, run rtbf calibrate --splitter and give --calibration"
                )
                self._events.count("array_misfits", message)

    def _look_s(self, n_parts: int) -> float:
        return (8e-4 + 6e-4 * n_parts) * (1 + self._n_beams / 3) * (1 + (len(self.sensors) / 32) ** 2)

    def _pay(self, is_free: bool, cost_s: float) -> None:
        if not is_free:
            self._credit_s, self._saved_s = self._credit_s - cost_s, -2 * cost_s


@kernel
def rank_bands(
    covariances: ComplexArray,
    n_snapshots: RealArray,
    precisions: ComplexArray,
    flags: BoolArray,
    n_new: int,
    ledger: RealArray,
    product: ComplexArray,
    out: RealArray,
) -> float:
    """Set `out` to how urgently each band needs a look, and return the highest. `product` is scratch."""
    most, n = 0.0, len(product)
    for band in range(len(out)):
        ledger[band, _AGE] += n_new
        # tr((P R - I)^2): how far R, whitened by what it was, lies from the identity.
        np.dot(precisions[band], covariances[band], product)
        surprise, power = float(n), 0.0
        for i in range(n):
            surprise -= 2.0 * product[i, i].real
            power += covariances[band, i, i].real
            for j in range(n):
                surprise += (product[i, j] * product[j, i]).real
        flags[0, band] = not surprise < ledger[band, _THRESHOLD]
        if n_snapshots[band] < 2 * n or power == 0:
            out[band] = 0.0
        elif abs(math.log2(n_snapshots[band] / ledger[band, _SNAPSHOTS])) > 1:
            out[band] = _UNSEEN
        elif flags[1, band]:
            out[band] = _HURT
        else:
            out[band] = _CHANGED if flags[0, band] or ledger[band, _AGE] > ledger[band, _DUE] else 0.0
        most, flags[1, band] = max(most, out[band]), False
    return most
