"""Which of the scene's sources are a beam's own, and where it therefore points."""

import math

import numpy as np

from rtbf.array.model import direction
from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.beam import TargetState
from rtbf.dsp.cast import Cast
from rtbf.scene.wideband.scene import Known, Scene
from rtbf.scene.wideband.sector import Sector
from rtbf.scene.wideband.view import Place

_PAUSE_S = 0.25
_DEAD_BAND = 0.02
_RECENTRED = 0.06
"""A tracking beam's sector is built anew once its source has moved this far."""


class Aim:
    """A beam with a direction owns the sources in its sector. `cast` gives any other beam its one source."""

    def __init__(self, scene: Scene, cast: Cast, config: BeamConfig, pointed: BeamConfig) -> None:
        self.scene, self.pointed = scene, pointed
        """`config`, at the direction to which tracking has led."""
        self.source: Known | None = None
        """Of its own sources, the one heard last."""
        self.own: list[Known] = []
        self.own_slots, self.other_slots = np.zeros((2, 0), np.intp)
        """Of their models; the rest is in neither."""
        self.is_near = False
        """Whether its sources lie just outside the sector, and are kept for want of better."""
        self.hidden_deg: float | None = None
        """The azimuth of a target that the tuning has found under a louder steady source."""
        self._cast, self._config = cast, config
        finder = scene.finder
        self._bend = config.range_m and min(finder.first_range_m / config.range_m, finder.n_bends - 1)
        self._n_changes = -1
        self._remoteness: dict[Known, tuple[Place, float]] = {}
        self._sector: Sector | None = None
        if config.given("azimuth_deg"):
            self._centre()
            self._tracked = self._centred

    @property
    def state(self) -> TargetState:
        if not self._sector:
            return None if self._config.target == "direction" else "found" if self.source else "absent"
        if self.scene.misfit.found or (self.source and self.is_near):
            return "doubtful"
        if self.source or self.hidden_deg is not None:
            return "found"
        return "doubtful" if self.scene.levels.has_tone else "absent"

    @property
    def is_idle(self) -> bool:
        """Whether it has no source and no direction. An active beam also lets go for a stranger."""
        config, source = self._config, self.source
        if not source:
            return config.target != "direction"
        if config.target != "active" or self.scene.now_s - source.track.seen_s < _PAUSE_S:
            return False
        return config.name not in self._cast.locks and self.scene.hears_stranger

    def located(self) -> BeamConfig:
        """Return `pointed`, turned to its source if it has one."""
        if not self.source:
            return self.pointed
        view, near = self.scene.view, direction(self.pointed.azimuth_deg, self.pointed.elevation_deg)
        azimuth_deg, elevation_deg = view.angles_deg(
            view.confine(self.source.track.place), near if self._sector else None
        )
        return self.pointed.model_copy(update={"azimuth_deg": azimuth_deg, "elevation_deg": elevation_deg})

    def update(self) -> None:
        """Call after the scene and the cast have changed."""
        known, own = self.scene.known, self.own
        changed = self._n_changes != self.scene.n_changes
        if not self._sector:
            given = self._cast.sources.get(self._config.name)
            own = [known[given]] if given in known else []
        elif changed:
            own = self._in_sector(self._sector)
        self.source = max(own, key=lambda k: k.track.seen_s) if own else None
        if changed or own != self.own:
            self.own, self._n_changes = own, self.scene.n_changes
            self.own_slots = np.array([k.slot for k in own], np.intp)
            # Where directions mean nothing, any source may be the target.
            others = [] if self._sector and self.scene.misfit.found else known.values()
            self.other_slots = np.array([k.slot for k in others if k not in own], np.intp)
        if self._sector and self.source:
            self._cast.sources[self._config.name] = self.source.source
            if self._config.track:
                self._follow(self.source.place)
        elif self._sector:
            self._cast.sources.pop(self._config.name, None)

    def _in_sector(self, sector: Sector) -> list[Known]:
        if self.scene.misfit.found:
            return []
        before, self._remoteness = self._remoteness, {}
        for k in self.scene.known.values():
            if self._bend is None or k.track.is_as_far_as(self._bend):
                was = before.get(k)
                self._remoteness[k] = (
                    was if was and was[0] is k.place else (k.place, sector.remoteness(k.place))
                )
        held = self.source if self._config.track else None
        inside = [k for k, (_, far) in self._remoteness.items() if far <= 0 or k is held]
        near = [k for k, (_, far) in self._remoteness.items() if far < 1]
        self.is_near = not inside
        own = inside or near
        # Beside a talker, a machine in the sector is not the target.
        return [k for k in own if k.restless] or own

    def _follow(self, place: Place) -> None:
        if not self.is_near and math.dist(place, self._tracked) > _DEAD_BAND:
            self._tracked, self.pointed = place, self.located()
            if math.dist(place, self._centred) > _RECENTRED:
                self._centre()

    def _centre(self) -> None:
        view, pointed = self.scene.view, self.pointed
        any_elevation = not self._config.given("elevation_deg")
        self._sector, self._remoteness = Sector(view, pointed, any_elevation), {}
        self._centred: Place = view.places(pointed.azimuth_deg, pointed.elevation_deg).tolist()
