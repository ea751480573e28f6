"""The daemon's status as Prometheus metrics, and as a verdict on its health."""

from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

_STUCK_S = 5.0
_FEED_STATES = ("waiting", "flowing", "stalled", "blocked", "refused", "ended")
_TARGET_STATES = ("found", "absent", "doubtful")
MAX_SOURCES = 8
_DAEMON_GAUGES = {
    "uptime_seconds": ("uptime_s", "Time since the daemon started."),
    "loop_age_seconds": ("loop_age_s", "Time since the processing loop last turned."),
    "sample_rate_hertz": ("sample_rate_hz", "The input's sample rate."),
    "load_ratio": ("load", "The share of the time that the processing loop is busy."),
    "frozen": ("frozen", "1 while adaptation is frozen."),
    "refresh_interval_frames": ("refresh_every", "Frames a weight refresh; above 1 while load is shed."),
}
_BEAM_GAUGES = {
    "beam_azimuth_degrees": ("azimuth_deg", "Where the beam points."),
    "beam_elevation_degrees": ("elevation_deg", "Where the beam points."),
    "beam_level_db": ("level_db", "The beam's mean power."),
    "beam_gap_db": ("gap_db", "How far the objective lay above its proven lower bound."),
    "beam_locked_seconds": ("locked_s", "How long the beam's lock still holds."),
}
_SOURCE_GAUGES = {
    "source_id": ("id", "Which source is in this slot now."),
    "source_azimuth_degrees": ("azimuth_deg", "Where the source is."),
    "source_elevation_degrees": ("elevation_deg", "Where the source is."),
    "source_level_db": ("level_db", "The source's mean power at a sensor, when it was last heard."),
    "source_active": ("active", "0 while the source is silent."),
}
_ECHO_GAUGES = {
    "echo_removed_db": ("removed_db", "How much of the loudspeakers' sound is removed."),
    "echo_delay_seconds": ("delay_s", "From the playback channels to the microphones."),
}
_CHANNEL_GAUGES = {
    "channel_level_db": ("level_db", "The channel's mean power."),
    "channel_in_use": ("in_use", "0 while the channel is left out as dead, stuck or duplicated."),
    "channel_clipping": ("clipping", "1 while the channel clips."),
}


def ailment(status: dict[str, Any]) -> str | None:
    """Say why no beam is coming out. A daemon that waits for its first block is well."""
    if status["loop_age_s"] > _STUCK_S:
        return f"the processing loop has not turned for {status['loop_age_s']:.0f} s"
    if status["feed"] == "refused":
        return f"all that comes from the feed is refused: {', '.join(status['refused'])}"
    return f"the feed is {status['feed']}" if status["feed"] in ("stalled", "blocked") else None


def exposition(status: dict[str, Any]) -> bytes:
    """Return Prometheus's text format. What is not known is left out."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    ProcessCollector(registry=registry)
    return generate_latest(registry)


class _StatusCollector(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, samples = self._status, self._status["samples"]
        latency_s = status["latency_s"] or {}
        yield _family("build_info", "rtbf's version.", "version", [(status["version"], 1)])
        yield _family("healthy", "1 while /healthz answers 200.", "", [("", ailment(status) is None)])
        states = [(state, state == status["feed"]) for state in _FEED_STATES]
        yield _family("feed_state", "1 for the state that the feed is in.", "state", states)
        yield _family("input_samples_total", "Input samples, processed or lost.", "", [("", samples["in"])])
        yield _family(
            "processed_samples_total", "Input samples beamformed.", "", [("", samples["processed"])]
        )
        yield _family("lost_samples_total", "Input samples lost.", "cause", samples["lost"].items())
        yield _family("events_total", "Faults, fallbacks and the like.", "event", status["counters"].items())
        faults = [(name, status["counters"].get(name)) for name in status["faults"]]
        yield _family("faults_total", "Those of the events that are not routine.", "event", faults)
        yield _family("recording", "1 while the input is recorded.", "", [("", bool(status["recording"]))])
        yield _family(
            "latency_seconds", "From a block's arrival to its output.", "percentile", latency_s.items()
        )
        for name, (key, text) in _DAEMON_GAUGES.items():
            yield _family(name, text, "", [("", status[key])])
        for name, (key, text) in _BEAM_GAUGES.items():
            yield _family(name, text, "beam", [(beam["name"], beam[key]) for beam in status["beams"]])
        for name, (key, text) in _CHANNEL_GAUGES.items():
            yield _family(name, text, "channel", [(str(c["channel"]), c[key]) for c in status["channels"]])
        for name, (key, text) in _ECHO_GAUGES.items():
            yield _family(name, text, "", [("", (status["echo"] or {}).get(key))])
        yield _target_states(status["beams"])
        yield from _sources(status["sources"])


def _target_states(beams: list[dict[str, Any]]) -> Metric:
    text = "1 for what the scene shows of the beam's target."
    family = GaugeMetricFamily("rtbf_beam_target_state", text, labels=["beam", "state"])
    for beam in beams:
        for state in _TARGET_STATES if beam["target_state"] else ():
            family.add_metric([beam["name"], state], state == beam["target_state"])
    return family


def _sources(sources: list[dict[str, Any]]) -> Iterator[Metric]:
    """Ids are never used again, so as labels they would make new series without end. Slots are few."""
    n_active = sum(source["active"] for source in sources)
    counts = [("active", n_active), ("silent", len(sources) - n_active)]
    yield _family("sources", "How many sources are known.", "state", counts)
    strongest = sorted(sources, key=lambda source: (not source["active"], -source["level_db"]))[:MAX_SOURCES]
    oldest_first = sorted(strongest, key=lambda source: source["id"])
    for name, (key, text) in _SOURCE_GAUGES.items():
        yield _family(name, text, "slot", [(str(i), source[key]) for i, source in enumerate(oldest_first)])


def _family(name: str, text: str, label: str, values: Iterable[tuple[str, float | None]]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"rtbf_{name}", text, labels=[label] if label else [])
    for subject, value in values:
        if value is not None:
            family.add_metric([subject] if label else [], float(value))
    return family
