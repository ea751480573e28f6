"""What a replay has found: how each beam fared, and which sources there were."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtbf.events import Events
from rtbf.stream import Block

_MAX_LISTED, _MAX_KEPT = 10, 1000
_MOVED_DEG = 20
_SEEN_SHARE, _SEEN_LOOKS = 0.05, 10
"""A target counts as there if it is seen in this share of the looks, or in this many."""


@dataclass(frozen=True)
class Summary:
    headline: str
    lines: tuple[str, ...]


@dataclass
class _Beam:
    energy: float = 0.0
    n_samples: int = 0
    states: Counter[str | None] = field(default_factory=Counter)
    aims: list[str] = field(default_factory=list)
    """The first and the last."""


@dataclass
class _Source:
    """Sums over the looks in which it was active."""

    n_looks: int = 0
    power: float = 0.0
    bearing: complex = 0j
    elevation_deg: float = 0.0
    first_deg: float | None = None
    last_deg: float | None = None
    beams: dict[str, None] = field(default_factory=dict)


class Tally:
    """A sink for the beams, which also takes looks at the status, evenly spaced in stream time."""

    def __init__(self) -> None:
        self._beams: dict[str, _Beam] = defaultdict(_Beam)
        self._sources: dict[int, _Source] = defaultdict(_Source)
        self.n_looks = self._n_forgotten = 0
        self._echo: dict[str, float | None] | None = None

    def write(self, block: Block, names: Sequence[str]) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            energies = np.square(np.abs(block.samples), dtype=float).sum(axis=0)
        for name, energy in zip(names, energies.tolist(), strict=True):
            self._beams[name].energy += energy
            self._beams[name].n_samples += len(block.samples)

    def close(self) -> None:
        """There is nothing to let go of."""

    def look(self, status: dict[str, Any]) -> None:
        self.n_looks += 1
        self._echo = status.get("echo")
        for report in status["beams"]:
            beam, azimuth_deg = self._beams[report["name"]], report["azimuth_deg"]
            beam.states[report["target_state"]] += 1
            pointed = report["target"] == "direction" and azimuth_deg is not None
            beam.aims[1:] = [f"at {round(azimuth_deg, 1):g} degrees" if pointed else f"({report['target']})"]
        for report in status["sources"]:
            if report["active"]:
                _add(self._sources[report["id"]], report)
        if len(self._sources) > _MAX_KEPT:
            del self._sources[min(self._sources, key=lambda key: self._sources[key].n_looks)]
            self._n_forgotten += 1

    def lines(self, events: Events) -> tuple[str, ...]:
        lines = [_describe_beam(name, beam) for name, beam in self._beams.items()]
        ranked = sorted(self._sources, key=lambda key: -self._sources[key].n_looks)
        lines += [_describe_source(k, self._sources[k], self.n_looks) for k in sorted(ranked[:_MAX_LISTED])]
        if n_more := len(ranked[_MAX_LISTED:]) + self._n_forgotten:
            lines.append(f"and {n_more} briefer sources; --sources lists them all")
        if not ranked and any(set(beam.states) - {None} for beam in self._beams.values()):
            lines.append("no source was found")
        if self._echo and self._echo["removed_db"] is not None:
            lines.append(f"echo: {self._echo['removed_db']:.0f} dB removed at the end")
        counts, lost = events.counts, {f"samples lost ({cause})": n for cause, n in events.lost.items()}
        faults = {name: counts.pop(name) for name in events.faults if name in counts}
        for title, tallies in ("routine", counts), ("faults", lost | faults):
            if tallies:
                lines.append(
                    f"{title}: " + ", ".join(f"{k.replace('_', ' ')}: {n}" for k, n in tallies.items())
                )
        return tuple(lines)


def headline(n_samples: int, rate_hz: float | None, elapsed_s: float) -> str:
    text = f"{n_samples:,} samples in {elapsed_s:.2f} s"
    if rate_hz and elapsed_s:
        duration_s = n_samples / rate_hz
        text += f" ({duration_s:.4g} s of signal, {duration_s / elapsed_s:.3g} times real time)"
    return text


def _add(source: _Source, report: dict[str, Any]) -> None:
    source.n_looks += 1
    source.power += 10 ** (report["level_db"] / 10)
    if (azimuth_deg := report["azimuth_deg"]) is not None:
        source.bearing += cmath.rect(1, math.radians(azimuth_deg))
        source.elevation_deg += report["elevation_deg"] or 0.0
        source.first_deg, source.last_deg = (
            azimuth_deg if source.first_deg is None else source.first_deg,
            azimuth_deg,
        )
    if report["beam"]:
        source.beams[report["beam"]] = None


def _describe_beam(name: str, beam: _Beam) -> str:
    level = f"output {10 * math.log10(beam.energy / beam.n_samples):.1f} dB" if beam.energy > 0 else "silent"
    title = " ".join(["beam", name, ", later ".join(dict.fromkeys(beam.aims))]).rstrip()
    return f"{title}: {_verdict(beam.states)}; {level}"


def _verdict(states: Counter[str | None]) -> str:
    """A talker pauses, so a target need not be there for most of the time to be found."""
    n_looks, n_found, n_doubtful = states.total(), states["found"], states["doubtful"]
    if n_looks == states[None]:
        return "does not look for its target"
    if n_found + n_doubtful < min(_SEEN_SHARE * n_looks, _SEEN_LOOKS):
        return "target absent"
    if n_doubtful > n_found:
        return f"target doubtful {_share(n_doubtful, n_looks)} of the time"
    doubts = f", unsure {_share(n_doubtful, n_looks)}" if n_doubtful > n_found / 4 else ""
    return f"target found {_share(n_found, n_looks)} of the time{doubts}"


def _describe_source(number: int, source: _Source, n_looks: int) -> str:
    place = ""
    if source.first_deg is not None and source.last_deg is not None:
        # The mean is given on the same turn of the circle as the reports were.
        mean_deg = source.last_deg + _turn(math.degrees(cmath.phase(source.bearing)) - source.last_deg)
        moved = abs(_turn(source.last_deg - source.first_deg)) > _MOVED_DEG
        place = (
            f" from {round(source.first_deg)} to {round(source.last_deg)}"
            if moved
            else f" at {round(mean_deg)}"
        )
        place += f" degrees, elevation {round(source.elevation_deg / source.n_looks)}"
    level_db = 10 * math.log10(source.power / source.n_looks or 1e-30)
    beams = f", in {', '.join(source.beams)}" if source.beams else ""
    share = _share(source.n_looks, n_looks)
    return f"source {number}{place}: {level_db:.1f} dB, active {share} of the time{beams}"


def _turn(angle_deg: float) -> float:
    return (angle_deg + 180) % 360 - 180


def _share(n: int, n_looks: int) -> str:
    return f"{n / n_looks:.0%}" if 100 * n >= n_looks else "under 1%"
