"""Joins sightings into tracks, and decides which of them are sources. Times are in `Bins.beat_s`."""

import math

from rtbf.scene.wideband.finder import Sighting
from rtbf.scene.wideband.view import Place, View

_DOUBTFUL, _PROOF, _PROOF_S = 1.2, 1.0, 1.5
"""A track is a source once its strengths above the first, fading in this time, add up to the second."""
_LEAST_BREADTH = 5.0
"""Fewer bins can agree by chance, as those of a tone in a room do."""
_REFLECTED = 0.5
"""A reflection comes with its source, so this share of a known source's strength counts against a birth."""
_IMAGE_S, _RARER = 1.0, 4
"""An image comes within this time of its source, and is seen this many times less often."""
_SCATTER, _LEAST_SCATTER = 0.07, 0.015
"""A sighting is off by the first over its strength, and by the second at least."""
_AGITATION = 0.15
"""How fast the variance of a source's velocity grows, in radians squared a second cubed."""
_FIRST_SPEED, _COAST_S = 0.4, 0.8
_STILL_SIGHTINGS, _MISS_RATE = 60.0, 0.15
_SETS_OFF, _STOPS, _LEAST_SPEED = 0.4, 0.8, 0.06
"""A source moves while a constant velocity predicts it with this share of a fixed place's squared error."""
_SAME_BEND = 3.3
_SWELL_SIGHTINGS = 30.0


class Track:
    """Is followed both as if it stood still and as if it moved. Whichever predicts it better gives `place`."""

    def __init__(self, sighting: Sighting, now_s: float) -> None:
        self.place, self.bend = sighting.place, sighting.bend
        self.strength, self.swell = sighting.strength, sighting.swell
        """That of the latest sighting, and the mean."""
        self.seen_s, self.n_sightings = now_s, 1
        self.proof = 0.0
        self.is_source = self.is_moving = False
        self._still, self._still_mass = sighting.place, 1.0
        self._position, self._velocity = sighting.place, [0.0] * len(sighting.place)
        self._variances = (_SCATTER / sighting.strength) ** 2, 0.0, _FIRST_SPEED**2
        self._still_miss = self._moving_miss = _LEAST_SCATTER**2

    def distance(self, place: Place, now_s: float) -> float:
        """Return how far `place` is from where the source could be by now."""
        coast_s = _coast(now_s - self.seen_s)
        ahead = math.dist(
            place, [x + coast_s * v for x, v in zip(self._position, self._velocity, strict=True)]
        )
        if self.is_moving:
            return min(ahead - 0.3 * coast_s * math.hypot(*self._velocity), math.dist(place, self._position))
        return min(math.dist(place, self._still), ahead + 0.2 * coast_s)

    def is_as_far_as(self, bend: float) -> bool:
        """Whether a wave with that `Sighting.bend` could be this one. Along a line, none is bent."""
        across = 1 - self.place[0] ** 2 if len(self.place) == 1 else 1.0
        return abs(bend - self.bend) * across < _SAME_BEND

    def coast(self, now_s: float) -> None:
        """Carry a moving source on through a pause."""
        coast_s = _coast(now_s - self.seen_s)
        self.place = [x + coast_s * v for x, v in zip(self._position, self._velocity, strict=True)]

    def see(self, sighting: Sighting, now_s: float) -> None:
        seen, scatter2 = sighting.place, (_SCATTER / sighting.strength) ** 2 + _LEAST_SCATTER**2
        moving_miss = self._filter(seen, scatter2, now_s - self.seen_s)
        weight = min(sighting.strength / 3, 1.0) ** 2
        self._moving_miss += _MISS_RATE * weight * (moving_miss - self._moving_miss)
        self._still_miss += _MISS_RATE * weight * (math.dist(seen, self._still) ** 2 - self._still_miss)
        better = self._moving_miss < (_STOPS if self.is_moving else _SETS_OFF) * self._still_miss
        self.is_moving = better and math.hypot(*self._velocity) > _LEAST_SPEED
        self._still_mass = min(self._still_mass + weight, _STILL_SIGHTINGS / (6 if better else 1))
        rate = weight / self._still_mass
        self._still = [x + rate * (z - x) for x, z in zip(self._still, seen, strict=True)]
        self.bend += rate * (sighting.bend - self.bend)
        self.place = self._position if better else self._still
        self.proof *= math.exp((self.seen_s - now_s) / _PROOF_S)
        self.seen_s, self.strength, self.n_sightings = now_s, sighting.strength, self.n_sightings + 1
        self.swell += (sighting.swell - self.swell) / min(self.n_sightings, _SWELL_SIGHTINGS)

    def _filter(self, seen: Place, scatter2: float, elapsed_s: float) -> float:
        """Take a step of a Kalman filter whose velocity dies away in pauses. Return its squared miss."""
        t, keep = _coast(elapsed_s), math.exp(-elapsed_s / _COAST_S)
        (xx, xv, vv), noise = self._variances, _AGITATION * t
        xx, xv, vv = (
            xx + t * (2 * xv + t * (vv + noise / 3)),
            keep * (xv + t * vv) + noise * t / 2,
            vv + noise,
        )
        misses = [z - x - t * v for z, x, v in zip(seen, self._position, self._velocity, strict=True)]
        miss2 = sum(miss * miss for miss in misses)
        # A far miss is more likely a poor sighting than a leap.
        total = xx + scatter2 + miss2 / 9
        self._position = [z - (1 - xx / total) * miss for z, miss in zip(seen, misses, strict=True)]
        keep = min(keep * 1.04, 1.0)
        self._velocity = [
            keep * v + xv / total * miss for v, miss in zip(self._velocity, misses, strict=True)
        ]
        self._variances = (
            xx - xx * xx / total,
            xv - xx * xv / total,
            min(vv - xv * xv / total, _FIRST_SPEED**2),
        )
        return miss2


class Tracks:
    def __init__(self, view: View) -> None:
        self.all: list[Track] = []
        self._view = view
        self.gate = min(0.11 + 0.005 / view.radius_m, 0.25)
        """Places this near each other are one source. Small arrays scatter more."""

    @property
    def has_candidate(self) -> bool:
        return any(not track.is_source and track.proof > _PROOF / 10 for track in self.all)

    def update(self, sightings: list[Sighting], now_s: float) -> list[Track]:
        """Take in one look, and return the sources that it saw, the clearest first."""
        seen: list[Track] = []
        for rank, sighting in enumerate(sightings):
            track = self._nearest(sighting, now_s)
            if track in seen or (rank and not (track and track.is_source)):
                continue
            if track:
                track.see(sighting, now_s)
            else:
                self.all.append(track := Track(sighting, now_s))
            seen.append(track)
        if seen and not seen[0].is_source and sightings[0].breadth > _LEAST_BREADTH:
            rival = _REFLECTED * max((track.strength for track in seen[1:]), default=0.0)
            seen[0].proof += (not self._original(seen[0])) * min(
                max(sightings[0].strength - max(_DOUBTFUL, rival), 0.0), 0.7 * _PROOF
            )
            seen[0].is_source = seen[0].proof > _PROOF
        self.all = [t for t in self.all if t.is_source or now_s - t.seen_s < _PROOF_S * min(t.proof + 0.1, 1)]
        for track in self.all:
            if track.is_moving and track not in seen:
                track.coast(now_s)
        return [track for track in seen if track.is_source]

    def twin(self, track: Track) -> Track | None:
        """Return another source that is the same as `track`: in its place, or the image of it."""
        if track.is_moving:
            return None
        for other in self._sources_beside(track):
            if math.dist(other.place, track.place) < self.gate / 2:
                return other
        image = self._original(track)
        return image if image and _RARER * image.n_sightings < track.n_sightings else None

    def _original(self, track: Track) -> Track | None:
        """Return a source that has just sounded straight above or below: a floor or ceiling mirrors it."""
        for other in self._sources_beside(track):
            if track.seen_s - other.seen_s < _IMAGE_S and self._view.in_one_bearing(
                track.place, other.place, self.gate
            ):
                return other
        return None

    def _sources_beside(self, track: Track) -> list[Track]:
        return [t for t in self.all if t.is_source and t is not track and t.is_as_far_as(track.bend)]

    def _nearest(self, sighting: Sighting, now_s: float) -> Track | None:
        """A source is preferred to a candidate, and one that is sounding to one that is silent."""
        best, least = None, math.inf
        for track in self.all:
            if not track.is_moving and math.dist(track.place, sighting.place) > 2 * self.gate:
                continue
            if (
                track.is_as_far_as(sighting.bend)
                and (d := track.distance(sighting.place, now_s) / self.gate) < 1
            ):
                cost = d + 0.4 * min(now_s - track.seen_s, 1.0) + 2 * (not track.is_source)
                if cost < least:
                    best, least = track, cost
        return best


def _coast(elapsed_s: float) -> float:
    """Return for how much of `elapsed_s` a velocity holds."""
    return -_COAST_S * math.expm1(-elapsed_s / _COAST_S)
