"""Under overload, weights are refreshed less often, so that samples need not be dropped."""

from rtbf.events import Events

MAX_REFRESH_EVERY = 64
_HIGH_LOAD, _LOW_LOAD = 0.9, 0.45
"""Refreshing twice as often at most doubles the load, so easing off cannot bring the overload back."""
_HIGH_FILL = 0.25
_STEP_UP_S, _STEP_DOWN_S = 0.4, 1.0


class Governor:
    """Chooses in how many frames the weights are refreshed once: a power of two."""

    def __init__(self, events: Events) -> None:
        self.refresh_every = 1
        self._events = events
        self._changed_at = self._strained_at = 0.0

    def update(self, now: float, load: float, fill: float | None) -> int:
        """Return `refresh_every`.

        `fill` is that of the input queue, which drops samples above 1. Where the source does not
        show it, a loop that is nearly always busy is taken to be falling behind.
        """
        if (fill or 0.0) < _HIGH_FILL and load < _LOW_LOAD:
            if self.refresh_every > 1 and now - max(self._strained_at, self._changed_at) >= _STEP_DOWN_S:
                self._ease(now)
            return self.refresh_every
        self._strained_at = now
        if fill is not None:
            # This reaches the maximum before the queue is full.
            wanted = 2 << int(8 * (min(fill, 1.0) - _HIGH_FILL)) if fill >= _HIGH_FILL else 1
        else:
            is_due = load > _HIGH_LOAD and now - self._changed_at >= _STEP_UP_S
            wanted = 2 * self.refresh_every if is_due else 1
        if (wanted := min(wanted, MAX_REFRESH_EVERY)) > self.refresh_every:
            self.refresh_every, self._changed_at = wanted, now
            self._events.count("overloads", f"overloaded, so weights are refreshed on one frame in {wanted}")
        return self.refresh_every

    def _ease(self, now: float) -> None:
        self.refresh_every, self._changed_at = self.refresh_every // 2, now
        if self.refresh_every == 1:
            message = "the overload has passed, so weights are refreshed on every frame"
            self._events.count("overload_recoveries", message)
