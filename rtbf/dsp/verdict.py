"""Tells the user whether a beam has its target, and where the sources really are."""

from rtbf.config.beamformer import BeamConfig
from rtbf.dsp.beam import TargetState
from rtbf.events import Events
from rtbf.scene.roster import Roster, Source

_MOST_NAMED = 4


class Verdict:
    """Counts and logs each change in the state of a beam that points somewhere."""

    def __init__(self, roster: Roster, events: Events) -> None:
        self._roster, self._events = roster, events
        self._said: TargetState = None

    def say(self, aim: BeamConfig, state: TargetState, source: Source | None) -> None:
        """`source` is the one that the beam keeps, if any."""
        if state == self._said:
            return
        self._said, beam = state, f'beam "{aim.name}" at {aim.azimuth_deg:.0f} degrees'
        kept = describe(source) if source else "a faint signal"
        heard = sorted((s for s in self._roster.sources if s.active), key=lambda s: -s.level_db)
        others = "; ".join([describe(s) for s in heard if s is not source][:_MOST_NAMED])
        if state == "found":
            self._events.count("targets_found", f"{beam} has its target: {kept}", subject=aim.name)
        elif state == "doubtful":
            message = f"{beam} is unsure of its target, and keeps {kept}"
            message += f". It also hears {others}" if others else ""
            self._events.count("targets_doubtful", message, subject=aim.name)
        elif state == "absent":
            message = f"{beam} finds no source there. It hears {others or 'none elsewhere either'}"
            self._events.count("targets_absent", message, subject=aim.name)


def describe(source: Source) -> str:
    """Return a source's id, direction and level, for a log message."""
    place = "" if source.azimuth_deg is None else f" at azimuth {source.azimuth_deg:.0f}"
    height = f", elevation {source.elevation_deg:.0f}" if round(source.elevation_deg or 0) else ""
    return f"source {source.id}{place}{height} ({source.level_db:.0f} dB)"
