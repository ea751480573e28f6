"""What commands have made of the configured beams. `rtbf ctl save` stores it, and so does a recording.

Only the differences are kept, so that a later edit of the configuration still takes effect.
"""

from collections.abc import Callable
from typing import Any, Literal

from rtbf.config.base import Azimuth, ConfigPath, Elevation, Positive, Table
from rtbf.config.model import Config
from rtbf.dsp.beamformer import Beamformer
from rtbf.pipeline.commands import AIM, aimed, live_tables, with_tables


class SavedLock(Table):
    """By its place, since a source's id does not outlast a run."""

    beam: str
    azimuth_deg: Azimuth
    elevation_deg: Elevation
    timeout_s: Positive


class State(Table):
    version: Literal[1] = 1
    steered: dict[str, dict[str, Any]] = {}  # noqa: RUF012 (pydantic copies a default)
    removed: list[str] = []  # noqa: RUF012
    added: list[dict[str, Any]] = []  # noqa: RUF012
    calibration: ConfigPath | None = None
    locks: list[SavedLock] = []  # noqa: RUF012
    frozen: bool = False

    def to_dict(self) -> dict[str, Any] | None:
        """Return plain values, or None if nothing differs."""
        stated = self.model_dump(mode="json", exclude_defaults=True)
        return {"version": self.version} | stated if stated else None


def difference(configured: Config, config: Config) -> State:
    """Return the state that makes `config` of `configured`."""
    left = {table["name"]: table for table in live_tables(configured)["beam"]}
    order = list(left)
    steered: dict[str, dict[str, Any]] = {}
    added: list[dict[str, Any]] = []
    for table in live_tables(config)["beam"]:
        name, aim = table["name"], {key: table[key] for key in AIM if key in table}
        # A beam that was removed and added again may be another one, or stand in another column.
        if added or name not in order or table not in (left[name], aimed(left[name], aim)):
            added.append(table)
            continue
        del order[: order.index(name)]
        if left.pop(name) != table:
            steered[name] = aim
    calibration = config.array.calibration
    return State(
        steered=steered,
        removed=list(left),
        added=added,
        calibration=None if calibration == configured.array.calibration else calibration,
    )


def restored(config: Config, state: State, skip: Callable[[str], None]) -> Config:
    """Return `config` with the beams of `state`, and tell `skip` what no longer applies."""
    tables = live_tables(config)
    beams = {table["name"]: table for table in tables["beam"] if table["name"] not in state.removed}
    for name, aim in state.steered.items():
        if name in beams:
            beams[name] = aimed(beams[name], aim)
        else:
            skip(f'beam "{name}" was steered, but is no longer configured')
    for table in state.added:
        if beams.setdefault(str(table.get("name")), table) is not table:
            skip(f'beam "{table["name"]}" was added, but the configuration now has one of that name')
    if state.calibration:
        tables["array"]["calibration"] = state.calibration
    return with_tables(config, tables | {"beam": list(beams.values())})


def locks_of(beamformer: Beamformer) -> list[SavedLock]:
    """Return the locks that have a place. Without a geometry none has."""
    return [
        SavedLock(
            beam=beam["name"],
            azimuth_deg=beam["azimuth_deg"],
            elevation_deg=beam["elevation_deg"] or 0.0,
            timeout_s=beam["locked_s"],
        )
        for beam in beamformer.status()["beams"]
        if (beam["locked_s"] or 0) > 0 and beam["azimuth_deg"] is not None
    ]
