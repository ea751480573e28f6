"""The default tuning where no talker has been learned: only the geometry can say what the target is."""

import numpy as np

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.audio.aim import Aim
from rtbf.dsp.audio.context import Context
from rtbf.dsp.audio.problem import Problem
from rtbf.kernels.compiler import kernel
from rtbf.kernels.lanes import lanes, maximum, minimum, real, row, sqrt
from rtbf.kernels.tiles import REAL, Tiled, to_tiles, to_triangles, zeros
from rtbf.scene.wideband.hidden import Search
from rtbf.solvers.bins.linalg import TINY, inner, multiply, trace

_SEARCH_S = 0.4
_LEAST_TURN_DEG = 0.2
_DOUBT, _TONE_DOUBT = 0.02, 0.5
"""The share of the unexplained power that becomes gamma."""
_LOADING = 1e-6
_ETA, _STEADY_ETA = 0.04, 0.17
"""As a share of the target's length. Only under a steady source can a target hide, and be learned with it."""
_KEPT, _TONE_KEPT = 0.2, 3.0
"""What unexplained sound counts for in Rs, against the look direction."""
_PLAUSIBLE = 0.1
"""A tone with less than this share of its power along the look direction counts for less."""
_MOST_LIFT = 3.0


class Geometric:
    """R holds only the sources that were located elsewhere, so without any the beam is delay-and-sum.

    Any other sound may be the target as a room delivers it. The part of that sound which misses the look
    direction becomes gamma, so that no null is deeper than the evidence for it. Steady tones, whose
    direction a room scrambles, join Rs. A steady target may hide under a louder steady source: the beam then
    turns to the peak of Capon's spectrum within its uncertainty, and eta covers unequal sensors.
    """

    def __init__(self, context: Context, aim: Aim, problem: Problem) -> None:
        self.target = problem.signal
        self.lift = zeros(len(problem.signal), dtype=REAL)
        """Restores the level of a tone that has a node at the reference sensor."""
        self._context, self._aim, self._problem = context, aim, problem
        self._unexplained = zeros(*problem.signal.shape)
        self._search: tuple[BeamConfig, Search] | None = None
        self._searched_s = 0.0
        self._turn_to(aim.pointed)

    def pose(self, afresh: bool) -> None:
        """Take all of problem (14) from the scene."""
        aim, problem, scene = self._aim, self._problem, self._aim.scene
        models = scene.models
        models.gather(aim.other_slots, 0.5, models.unclaimed, problem.covariance)
        models.gather(np.append(aim.own_slots, 0), 0.5, models.unclaimed, self._unexplained)
        if afresh or scene.now_s - self._searched_s >= _SEARCH_S:
            self._searched_s = scene.now_s
            self._find_target()
        problem.restart[...] = self._look
        among_talkers = bool(scene.known) and all(known.restless for known in scene.known.values())
        # A talker's harmonics are lines too, but do not last.
        lines, margin = (scene.levels.tones, _ETA) if among_talkers else (scene.levels.lines, _STEADY_ETA)
        known = self._presumed, self._look, self._unexplained, lines, problem.covariance
        _pose(
            *known,
            self._context.anchor,
            margin,
            problem.signal,
            problem.gamma,
            problem.eta,
            self.lift,
            problem.scratch,
        )

    def search(self) -> float | None:
        aim = self._aim
        if not self._search or self._search[0] is not aim.pointed:
            self._search = aim.pointed, Search(aim.scene.bins, aim.pointed)
        return self._search[1].azimuth_deg(self._problem.covariance, aim.scene.models.n_frames)

    def _find_target(self) -> None:
        aim = self._aim
        steady = not all(known.restless for known in aim.scene.known.values())
        masked = steady and aim.state and not aim.source
        aim.hidden_deg = self.search() if masked else None
        look = aim.located()
        if aim.source and not look.range_m:
            look = look.model_copy(update={"range_m": aim.scene.finder.range_m(aim.source.track.bend)})
        if aim.hidden_deg is not None:
            look = look.model_copy(update={"azimuth_deg": aim.hidden_deg})
        turns_deg = look.azimuth_deg - self._beam.azimuth_deg, look.elevation_deg - self._beam.elevation_deg
        if max(map(abs, turns_deg)) > _LEAST_TURN_DEG or bool(look.range_m) != bool(self._beam.range_m):
            self._turn_to(look)

    def _turn_to(self, beam: BeamConfig) -> None:
        context, self._beam = self._context, beam
        signal = context.presumed(beam) / context.n_active
        look = np.linalg.eigh(signal)[1][..., -1] if beam.covariance_file else context.steering(beam)
        look *= context.active
        self._presumed = to_triangles(signal)
        self._look = to_tiles(look / np.linalg.norm(look, axis=1, keepdims=True))


@kernel
def _pose(
    presumed: Tiled,
    look: Tiled,
    unexplained: Tiled,
    lines: Tiled,
    others: Tiled,
    anchor: int,
    margin: float,
    signal: Tiled,
    gamma: Tiled,
    eta: Tiled,
    lift: Tiled,
    work: Tiled,
) -> None:
    """Fill in `signal`, `gamma`, `eta` and `lift`. `look` has unit length, and stays feasible."""
    n, turned = look.shape[1], lanes(work)[0]
    for t in range(len(look)):
        a, u, rs = lanes(look)[t], lanes(unexplained)[t], lanes(signal)[t]
        multiply(u, a, turned, n)
        power, along = trace(u, n), inner(a, turned, n)
        total = power + trace(lanes(others)[t], n) + TINY
        doubt = _DOUBT + _TONE_DOUBT * lanes(lines)[t]
        lanes(gamma)[t] = doubt * maximum(power - along, 0.0) + _LOADING * total
        plausible = minimum(along / (_PLAUSIBLE * power + TINY), 1.0)
        share = (_KEPT + _TONE_KEPT * plausible * lanes(lines)[t]) / total
        for e in range(len(rs)):
            rs[e] = lanes(presumed)[t][e] + share * u[e]
        multiply(lanes(presumed)[t], a, turned, n)
        lanes(eta)[t] = margin * sqrt(inner(a, turned, n))
        at = row(anchor) + anchor
        node = real(lanes(presumed)[t][at]) * trace(rs, n) / (real(rs[at]) * trace(lanes(presumed)[t], n))
        lanes(lift)[t] = minimum(sqrt(maximum(node, 1.0)), _MOST_LIFT)
