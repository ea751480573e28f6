"""The signs that something comes from the feed, and is of no use."""

from collections.abc import Mapping

_CAUSES = ("wrong_shape", "wrong_type", "wrong_rate", "wrong_carrier", "unknown_signal")
_COUNTERS = (
    "malformed_messages",
    "oversized_frames",
    "handshake_failures",
    "kraken_malformed_frames",
    "kraken_incoherent_frames",
)


def refused_messages(counters: Mapping[str, int]) -> dict[str, int]:
    """Return, by counter, the messages that could not be read, so that their samples may be uncounted."""
    return {name: counters[name] for name in _COUNTERS if name in counters}


def refusals(counters: Mapping[str, int], lost: Mapping[str, int]) -> dict[str, int]:
    """Return a count, of messages or of samples, for each way in which input has been refused."""
    return refused_messages(counters) | {cause: lost[cause] for cause in _CAUSES if cause in lost}


def losses(lost: Mapping[str, int], counters: Mapping[str, int]) -> str:
    """Say what became of the input that was not processed."""
    parts = [f"{n:,} lost ({cause})" for cause, n in lost.items()]
    for name, n in refused_messages(counters).items():
        parts.append(f"{n:,} {'message' if n == 1 else 'messages'} refused ({name})")
    return ", ".join(parts) or "none lost"
