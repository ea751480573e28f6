"""A daemon's answers as tables for people."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rtbf.counters import FAULTS
from rtbf.daemon.refusals import losses

_MAX_PLACES = 4


def status_lines(status: dict[str, Any]) -> Iterator[str]:
    # After an upgrade, the daemon that runs may be older than this command.
    faults = sorted(status["counters"].keys() & FAULTS)
    status = {"sources": [], "faults": faults, "recording": None, "echo": None} | status
    yield from (f"{label:<12}{text}" for label, text in _facts(status))
    yield ""
    yield from _table(
        ["beam", "method", ">azimuth", ">elevation", ">level dB", ">above bound dB", "target"],
        [
            [
                beam["name"],
                beam["method"],
                *(_shown(beam[key]) for key in ("azimuth_deg", "elevation_deg", "level_db")),
                _shown(beam["gap_db"], 3),
                _target(beam, status["sources"]),
            ]
            for beam in status["beams"]
        ],
    )
    if status["sources"]:
        yield ""
        yield from source_lines(status["sources"])
    yield ""
    yield from _table(
        ["channel", ">level dB", "state"],
        [
            [
                str(channel["channel"]),
                _shown(channel["level_db"]),
                channel["state"]
                + ", left out" * (not channel["in_use"])
                + ", clipping" * channel["clipping"],
            ]
            for channel in status["channels"]
        ],
    )


def source_lines(sources: Sequence[dict[str, Any]]) -> list[str]:
    rows = [
        [
            str(source["id"]),
            *(_shown(source[key]) for key in ("azimuth_deg", "elevation_deg", "level_db")),
            "active" if source["active"] else "silent",
            source["beam"] or "-",
        ]
        for source in sources
    ]
    heading = ["source", ">azimuth", ">elevation", ">level dB", "state", "beam"]
    return _table(heading, rows) if rows else ["no source has been heard lately"]


def weight_lines(weights: Mapping[str, Any]) -> Iterator[str]:
    for name, of_beam in weights.items():
        for k, row in enumerate(of_beam):
            yield f"{name} bin {k}: {' '.join(f'{w:+.4f}' for w in row)}"


def _facts(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    samples, counters, every = status["samples"], status["counters"], status["refresh_every"]
    why = f" ({', '.join(status['refused'])})" if status["feed"] == "refused" else ""
    rate = f" at {status['sample_rate_hz']:.10g} Hz" if status["sample_rate_hz"] else ""
    yield "feed", f"{status['feed']}{why}: {status['kind']}{rate} from {status['addresses']['source']}"
    yield "samples", f"{samples['processed']:,} processed, {losses(samples['lost'], counters)}"
    latency = "".join(f", {name} latency {1e3 * s:.2f} ms" for name, s in (status["latency_s"] or {}).items())
    yield "load", f"{status['load']:.0%}{latency}; up {status['uptime_s']:.0f} s"
    adaptation = "on every frame" if every == 1 else f"on one frame in {every}, because of overload"
    yield "adaptation", "frozen" if status["frozen"] else adaptation
    if echo := status["echo"]:
        removed = "not measured yet" if echo["removed_db"] is None else f"{echo['removed_db']:.1f} dB removed"
        yield "echo", removed + ("" if echo["delay_s"] is None else f", {1e3 * echo['delay_s']:.0f} ms late")
    if status["recording"]:
        yield "recording", status["recording"]
    routine = [f"{name} {n:,}" for name, n in counters.items() if name not in status["faults"]]
    yield "counters", ", ".join(routine) or "none"
    faults = [f"{name} {counters[name]:,}: {FAULTS.get(name, '')}".rstrip(": ") for name in status["faults"]]
    for i, fault in enumerate(faults or ["none"]):
        yield "" if i else "faults", fault


def _target(beam: dict[str, Any], sources: Sequence[dict[str, Any]]) -> str:
    """Say what the beam is after and whether it has it; if not, where the sources really are."""
    if "target" not in beam:
        return "-"
    words = [] if beam["target"] == "direction" else [beam["target"]]
    words += [beam["target_state"]] if beam["target_state"] else []
    words += [f"source {beam['source']}"] if beam["source"] else []
    words += [f"locked for {beam['locked_s']:.0f} s"] if beam["locked_s"] else []
    text = ", ".join(words) or "-"
    located = [source for source in sources if source["azimuth_deg"] is not None]
    if beam["target"] == "direction" and beam["target_state"] in ("absent", "doubtful") and located:
        strongest = sorted(located, key=lambda source: -source["level_db"])[:_MAX_PLACES]
        places = ", ".join(_shown(source["azimuth_deg"]) for source in strongest)
        text += f"; {'sources are' if len(located) > 1 else 'the only source is'} at {places}"
    return text


def _table(heading: list[str], rows: list[list[str]]) -> list[str]:
    """A heading that starts with ">" stands over a column of numbers."""
    rows = [[title.lstrip(">") for title in heading], *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    forms = [f"{'>' if title[0] == '>' else '<'}{n}" for title, n in zip(heading, widths, strict=True)]
    return ["  ".join(map(format, row, forms)).rstrip() for row in rows]


def _shown(value: float | None, n_decimals: int = 1) -> str:
    return "-" if value is None else f"{value:z.{n_decimals}f}"
