"""The sources that are out there now: born, moving, silent, back under the same id, and forgotten.

Each engine's scene tells the roster what it hears. All times are stream time.
"""

from dataclasses import dataclass
from itertools import count


@dataclass(eq=False)
class Source:
    id: int
    """Never used again."""
    azimuth_deg: float | None = None
    """None without a geometry, like `elevation_deg`."""
    elevation_deg: float | None = None
    level_db: float = -300.0
    """Its mean square at a sensor when it was last heard, in dB of the input's unit."""
    active: bool = True
    claim: float = 0.0
    """How well it would suit an "active" beam now, in any unit of power. 0 for a machine, or in silence."""
    heard_s: float = 0.0


class Roster:
    def __init__(self) -> None:
        self.sources: list[Source] = []
        """Oldest first."""
        self.now_s = 0.0
        self._ids = count(1)

    def add(self) -> Source:
        self.sources.append(source := Source(next(self._ids), heard_s=self.now_s))
        return source

    def hear(self, source: Source, level_db: float, claim: float) -> None:
        source.level_db, source.claim, source.active, source.heard_s = level_db, claim, True, self.now_s

    def advance(self, elapsed_s: float, silent_after_s: float, forgotten_after_s: float) -> None:
        """Let time pass, in which sources that are not heard fall silent and are forgotten."""
        self.now_s += elapsed_s
        for source in self.sources:
            if self.now_s - source.heard_s > silent_after_s:
                source.active, source.claim = False, 0.0
        self.sources = [s for s in self.sources if self.now_s - s.heard_s <= forgotten_after_s]

    def remove(self, source: Source) -> None:
        self.sources.remove(source)

    def clear(self) -> None:
        self.sources = []
