"""What a beam does in both engines: hold its aim, prove its weights, leave a trap, and report."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Literal, TypeAlias

from rtbf.config.beamformer import BeamConfig
from rtbf.errors import SolverError
from rtbf.events import Events
from rtbf.solvers.certificate import certify
from rtbf.types import ComplexArray

TargetState: TypeAlias = Literal["found", "absent", "doubtful"] | None


@dataclass(frozen=True)
class BeamReport:
    name: str
    method: str
    azimuth_deg: float | None
    """Where the beam points now, which tracking may have changed. None while it has no direction."""
    elevation_deg: float | None
    gap_db: float | None
    """How far the latest certified objective lay above its proven bound; the worst bin for audio."""
    capped_bins: int
    """In how many bins eta had to be lowered."""
    target: str
    target_state: TargetState
    """Whether the scene shows the beam's target; None for a beam that does not look."""


def report(aim: BeamConfig, gap_db: float | None, capped_bins: int, state: TargetState = None) -> BeamReport:
    """A beam that takes its direction from a source is given that by `Beamformer.status`."""
    place = (aim.azimuth_deg, aim.elevation_deg) if aim.target == "direction" else (None, None)
    return BeamReport(aim.name, aim.method, place[0], place[1], gap_db, capped_bins, aim.target, state)


def carried_aim(config: BeamConfig, before: BeamConfig, aim: BeamConfig) -> BeamConfig:
    """Return `config` at the `aim` to which tracking had led the beam `before`, unless it was turned."""
    tracked = config.track and config.azimuth_deg == before.azimuth_deg
    turned = {"azimuth_deg": aim.azimuth_deg}
    if config.elevation_deg == before.elevation_deg != aim.elevation_deg:
        turned["elevation_deg"] = aim.elevation_deg
    return config.model_copy(update=turned) if tracked else config


class Proof:
    """Certifies a beam's weights. They are in a trap when they lie over `trap_db` above the bound."""

    def __init__(self, beam: BeamConfig, events: Events, trap_db: float, n_reported: int = 1) -> None:
        self.wanted = beam.certify and beam.method == "inner-socp" and not beam.constraint
        self._events, self._trap_db = events, trap_db
        self._gaps_db: deque[float] = deque(maxlen=n_reported)

    @property
    def gap_db(self) -> float | None:
        """The worst of the latest certificates."""
        return max(self._gaps_db, default=None)

    def escape(self, a: ComplexArray, rs: ComplexArray, eta: float, w: ComplexArray) -> ComplexArray | None:
        """Return the global optimum of problem (14) if `w` is trapped. Raises `SolverError`."""
        certificate = certify(a, rs, eta, w)
        self._events.count("certificates")
        if math.isfinite(certificate.gap_db):
            self._gaps_db.append(certificate.gap_db)
        if not certificate.gap_db > self._trap_db:
            return None
        self._events.count("traps_escaped")
        return certificate.weights


def count_failure(beam: BeamConfig, events: Events, error: SolverError, where: str = "") -> None:
    message = f'beam "{beam.name}" keeps its last weights{where}: {error}'
    events.count("solver_failures", message, subject=beam.name)
