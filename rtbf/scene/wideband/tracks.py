"""Joins sightings into tracks, and decides which of them are sources. Times are in `Bins.beat_s`."""

import math
from operator import mul

from rtbf.scene.wideband.finder import Sighting
from rtbf.scene.wideband.view import Place, View

_DOUBTFUL, _PROOF, _PROOF_S = 1.2, 1.0, 1.5
"""A track is a source once its strengths above the first, fading in this time, add up to the second."""
_SWELLS, _DOUBTFUL_SWELL, _RINGING_S = 0.3, 0.8, 0.15
"""Less strength is doubtful in a sound that swells this much, unless another source has just rung out."""
_LEAST_BREADTH = 4.0
"""Fewer bins can agree by chance, as those of a tone in a room do."""
_REFLECTED = 0.5
"""A reflection comes with its source, so this share of a known source's strength counts against a birth."""
_BESIDE, _BESIDE_WEIGHT = 2.0, 0.35
"""Sightings scatter round a source. Within this many gates of it, they count for this much."""
_IMAGE_S, _RARER = 1.0, 4
"""An image comes within this time of its source, and is seen this many times less often."""
_SCATTER, _LEAST_SCATTER = 0.07, 0.015
"""A sighting is off by the first over its strength, and by the second at least."""
_AGITATION = 0.15
"""How fast the variance of a source's velocity grows, in radians squared a second cubed."""
_FIRST_SPEED, _COAST_S = 0.6, 1.0
_SLOWEST, _FASTEST, _LONGEST_PAUSE_S, _TRIAL_S = 0.25, 1.0, 1.5, 0.25
"""A source may walk on in a pause, at speeds between these. It takes this long to see whether it has."""
_STILL_SIGHTINGS, _MISS_RATE = 60.0, 0.15
_SETS_OFF, _STOPS, _LEAST_SPEED = 0.4, 0.8, 0.06
"""A source moves while a constant velocity predicts it with this share of a fixed place's squared error."""
_SAME_BEND = 3.3
_SWELL_SIGHTINGS = 20.0


class Track:
    """Is followed both as if it stood still and as if it moved. The better forecast gives `place`."""

    def __init__(self, sighting: Sighting, now_s: float) -> None:
        self.place, self.bend = sighting.place, sighting.bend
        self.strength, self.swell = sighting.strength, sighting.swell
        """That of the latest sighting, and the mean."""
        self.first_s = self.seen_s = now_s
        self.n_sightings = 1
        self._first = sighting.place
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

    def could_continue(self, source: "Track", gate: float) -> bool:
        """Whether `source` fell silent just before this track began, and could have walked there."""
        if source.seen_s > self.seen_s - _TRIAL_S / 2 or source.first_s > self.first_s:
            return False
        pause_s = self.first_s - source.seen_s
        return -_TRIAL_S < pause_s < _LONGEST_PAUSE_S and math.dist(
            self._first, source._position
        ) < gate + _FASTEST * max(pause_s, _TRIAL_S)

    def walks_from(self, source: "Track") -> bool:
        """Whether this track is surely moving on, away from where `source` was last seen."""
        away = [x - y for x, y in zip(self._first, source._position, strict=True)]
        speed = sum(map(mul, away, self._velocity)) / (math.hypot(*away) + 1e-9)
        return speed > max(_SLOWEST, 1.2 * math.sqrt(self._variances[2]) - 0.2) and self.n_sightings > 2

    def continue_as(self, heir: "Track") -> None:
        self.place = self._position = self._still = heir._position
        self._velocity, self._variances, self._still_mass = heir._velocity, heir._variances, 1.0
        self._still_miss, self._moving_miss = _SCATTER**2, _LEAST_SCATTER**2
        self.seen_s, self.strength, self.is_moving = heir.seen_s, heir.strength, True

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
        keep = min(keep * 1.1, 1.0)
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
        self.has_candidate = False
        """Whether a track that may well become a source has just been seen."""
        self._view = view
        self.gate = min(0.11 + 0.005 / view.radius_m, 0.25)
        """Places this near each other are one source. Small arrays scatter more."""

    def update(self, sightings: list[Sighting], now_s: float) -> list[Track]:
        """Take in one look, and return the sources that it saw, the clearest first.

        Only a sighting that leads counts towards a new source. A reflection seldom does.
        """
        seen: list[Track] = []
        trials = []
        for sighting in sightings:
            track = self._nearest(sighting, now_s)
            if track in seen or not (track or sighting.leads):
                continue
            if track:
                track.see(sighting, now_s)
            else:
                self.all.append(track := Track(sighting, now_s))
            if sighting.leads and not track.is_source and sighting.breadth > _LEAST_BREADTH:
                trials.append(len(seen))
            seen.append(track)
        for i in trials:
            seen[i] = self._try(seen[i])
        self.all = [t for t in self.all if t.is_source or now_s - t.seen_s < _PROOF_S * min(t.proof + 0.1, 1)]
        self.has_candidate = False
        for track in self.all:
            if not track.is_source:
                self.has_candidate |= track.proof > _PROOF / 5 and now_s - track.seen_s < _TRIAL_S
            elif track.is_moving and track not in seen:
                track.coast(now_s)
        return [track for track in dict.fromkeys(seen) if track.is_source]

    def _try(self, candidate: Track) -> Track:
        """Weigh a candidate's latest sighting. Return it, or the source that it turns out to continue."""
        if not self._original(candidate):
            candidate.proof += self._evidence(candidate)
        if candidate.proof < _PROOF:
            return candidate
        walkers = [
            track for track in self._sources_beside(candidate) if candidate.could_continue(track, self.gate)
        ]
        for walker in walkers:
            if candidate.walks_from(walker):
                self.all.remove(candidate)
                walker.continue_as(candidate)
                return walker
        candidate.is_source = not walkers or candidate.seen_s - candidate.first_s > _TRIAL_S
        return candidate

    def _evidence(self, candidate: Track) -> float:
        """Noise does not swell, and a steady source has no reflection that does."""
        swells = candidate.swell > _SWELLS
        bar, weight = _DOUBTFUL_SWELL if swells else _DOUBTFUL, 1.0
        for rival in self._sources_beside(candidate):
            silent_s = candidate.seen_s - rival.seen_s
            if silent_s < _RINGING_S and (rival.swell > _SWELLS or not swells):
                bar = max(bar, _DOUBTFUL, _REFLECTED * rival.strength)
            if silent_s < _IMAGE_S and math.dist(candidate.place, rival.place) < _BESIDE * self.gate:
                weight = _BESIDE_WEIGHT
        return weight * min(max(candidate.strength - bar, 0.0), 0.7 * _PROOF)

    def hand_back(self, track: Track) -> bool:
        """If a young source turns out to be an older one that walked on, let that continue, and say so."""
        if track.seen_s - track.first_s < _LONGEST_PAUSE_S and track.is_moving:
            for older in self._sources_beside(track):
                if track.could_continue(older, self.gate) and track.walks_from(older):
                    older.continue_as(track)
                    return True
        return False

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
