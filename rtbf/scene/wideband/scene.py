"""The one account of the sources that an audio array hears. It knows nothing of the beams."""

import math
from dataclasses import dataclass, field

from rtbf.events import Events
from rtbf.kernels.tiles import Tiled
from rtbf.scene.roster import Roster, Source
from rtbf.scene.wideband.bins import Bins
from rtbf.scene.wideband.cues import Cues
from rtbf.scene.wideband.finder import Finder, Sighting
from rtbf.scene.wideband.misfit import Misfit
from rtbf.scene.wideband.mixture import Mixture
from rtbf.scene.wideband.models import N_SLOTS, Models
from rtbf.scene.wideband.tracks import Track, Tracks
from rtbf.scene.wideband.view import Place
from rtbf.scene.wideband.voice import Ear, Voice
from rtbf.types import ComplexArray

_SILENT_S = 0.5
_FORGOTTEN_S, _FORGOTTEN_A_SIGHTING_S = 120.0, 2.0
"""A silent source is remembered for the first time, or for the second for each time that it was seen."""
_DEAD_BANDS, _SETTLING_S = (0.025, 0.008), 1.0
"""A source is moved by no less than the first; after this long in one place, by no less than the second."""
_STEADY, RESTLESS = 0.2, 0.3
"""The swell below which a source becomes steady, and above which it becomes restless."""
_FLOOR_KNOWN_S = 0.8
"""Before this, a talker's own first words are the floor, and swell little above it."""
_TWIN_EVERY = 4
"""A source is compared with the others once in this many sightings."""
_SUPPORTED = 0.7
"""A voice belongs to a source whose place explains its harmonics this well, against the best place."""
_LEVEL_S = 0.3
_FAINT, _FAINT_S = 0.01, 0.5
"""A source that stays below this share of the level for this long means that the gain has dropped."""
_PRESENT, _HOLD_S = 1.7, 0.74
"""A sighting of this strength makes its source wholly present, and presence fades in this time."""
_FADE = 0.17
"""What was learned of a source fades by a factor of e for each move of this size, which is 10 degrees."""
_YOUNG_S, _SOUNDING = 1.5, 0.3
_CLAIM_S = 0.1
_ECHO_SHARE = 0.25
"""So much of the frames that pass for a loudspeaker's echo counts as such. They hold quiet talk too."""
_BANG = 15.0
"""A frame with this many times the mean power counts for half in its sources' claims."""


@dataclass(eq=False)
class Known:
    """What the scene knows of one source of the roster."""

    source: Source
    track: Track
    slot: int
    """Of its model."""
    place: Place
    """Follows that of the track, in steps."""
    steering: ComplexArray
    placed_s: float
    restless: bool = True
    """Whether it comes and goes like speech, so that it can be heard apart from the others."""
    voice: Voice = field(default_factory=Voice)
    power: float = 0.0
    claim: float = 0.0
    """Its power above the floor in the band of speech, over a syllable."""
    mean_claim: float = 0.0
    """The same over the memory."""


class Scene:
    """Needs two active sensors that lie apart."""

    def __init__(self, bins: Bins, roster: Roster, events: Events) -> None:
        self.bins, self.finder = bins, Finder(bins)
        self.view, self.levels = self.finder.view, self.finder.levels
        self.models = Models(bins)
        self.cues = Cues(bins, self.levels, self.models)
        self.mixture = Mixture(bins, self.levels, self.models, self.cues)
        self.misfit = Misfit(bins, self.finder)
        self.known: dict[Source, Known] = {}
        self.n_changes = 0
        """Rises when a source is born or forgotten, moves, or turns steady or restless."""
        self.memory_s = 4.0
        self._tracks, self._ear = Tracks(self.view), Ear(bins, self.levels)
        self.roster, self._events = roster, events
        self.may_settle = False
        """To be set where the scene may leave out frames."""
        self.is_settled = False
        """Whether no source is new or moving, so that a third of the frames will do."""
        self._unjudged: Tiled | None = None
        self.now_s = self._learned_s = self._faint_s = self._loudness = 0.0
        self._n_hops, self._mass, self._echo_power = 0, 0.0, 0.0
        # Parseval's theorem, for the sine window.
        self._to_mean_square = 1 / (bins.active.sum() * (len(bins.frequencies_hz) - 1) ** 2)

    def take_over(self, old: "Scene", models: bool) -> None:
        """Carry on with the sources of `old`, and with what it learned of them if `models`."""
        for was in old.known.values():
            place = self.view.places(*old.view.angles_deg(was.place)).tolist()
            bend = was.track.bend * self.finder.first_range_m / old.finder.first_range_m
            track = Track(Sighting(place, bend, was.track.strength, 0.0, was.track.swell), 0.0)
            track.is_source, track.n_sightings = True, was.track.n_sightings
            self._tracks.all.append(track)
            known = self._enter(track, was.source)
            known.voice, known.restless = was.voice, was.restless
            self.mixture.restless[known.slot] = was.restless
            if models:
                self.models.take_over(known.slot, old.models, was.slot)
                self.cues.fit(known.slot)
        if models:
            self.models.take_over(0, old.models, 0)
            self.cues.fit(0)

    def listen(self, spectrum: ComplexArray, snapshots: Tiled, is_echo: bool) -> bool:
        """Learn from a frame, as (n_sensors, n_bins) and tiled. Return whether the roster was updated.

        A frame that `is_echo`, the device's own sound, shows no source.
        """
        self._n_hops += 1
        self.now_s += self.bins.beat_s
        self._unjudged = snapshots
        sightings = self.finder.listen(spectrum, self.is_settled)
        if sightings is None and self.finder.rested:
            return False
        if sightings is not None:
            seen = self._look([] if is_echo else sightings)
            if not is_echo:
                self._watch_fit(spectrum)
                self._listen_for_voice(spectrum)
        self.judge(remember=True)
        if self.finder.power:
            elapsed_s = min(self.now_s - self._learned_s, 3 * self.bins.beat_s)
            frame = snapshots, self.levels.power, self.mixture.shares, self.mixture.unclaimed
            self._loudness = self.models.learn(*frame, elapsed_s, self.memory_s / self.bins.tempo)
            if self.known:
                self.cues.refit()
        self._learned_s = self.now_s
        if sightings is not None:
            self._report(seen, is_echo)
        return sightings is not None

    def overhear(self, spectrum: ComplexArray, snapshots: Tiled) -> None:
        """Take a frame that can be judged, but learn nothing from it."""
        self.levels.update(spectrum)
        self._unjudged = snapshots

    def judge(self, remember: bool = False) -> None:
        """Have the mixture share out the latest frame, if it has not."""
        if self._unjudged is not None:
            self.mixture.judge(self._unjudged, remember)
            self._unjudged = None

    @property
    def hears_stranger(self) -> bool:
        """Whether something new is sounding, which may yet prove to be a talker."""
        return self._tracks.has_candidate or any(
            k.restless and k.source.active and not k.voice.talks and self.models.age_s[k.slot] < _YOUNG_S
            for k in self.known.values()
        )

    def share_of(self, sources: list[Known]) -> float:
        """Return how much of the sound in the band of speech has come from `sources`, over the memory."""
        noise = self.mixture.floor_power * self._to_mean_square * self._mass + _ECHO_SHARE * self._echo_power
        total = sum(known.mean_claim for known in self.known.values()) + noise
        return float(sum(known.mean_claim for known in sources) / (total + 1e-300))

    def _look(self, sightings: list[Sighting]) -> list[Known]:
        """Bring the sources and their models' directions up to date, and return those that were seen."""
        if self.now_s < _FLOOR_KNOWN_S:
            sightings = [
                seen._replace(swell=max(seen.swell, min(4 * seen.swell, RESTLESS))) for seen in sightings
            ]
        tracks = self._tracks.update(sightings, self.now_s)
        by_track = {known.track: known for known in self.known.values()}
        for track in (track for track in tracks if track not in by_track):
            if len(self.known) == N_SLOTS - 1:
                self._forget(min(self.known.values(), key=lambda k: (k.track in tracks, k.track.seen_s)))
            by_track[track] = self._enter(track, self.roster.add())
        presence, keep = self.models.presence, self.bins.decay(_HOLD_S) ** self._n_hops
        for known in list(self.known.values()):
            track = known.track
            sure = min(track.strength / _PRESENT, 1.0) if track in tracks else 0.0
            presence[known.slot] = max(keep * presence[known.slot], sure, 1e-9)
            if known.restless != (track.swell > (_STEADY if known.restless else RESTLESS)):
                self.mixture.restless[known.slot] = known.restless = not known.restless
                self.n_changes += 1
            settled = self.now_s - known.placed_s > _SETTLING_S
            if math.dist(track.place, known.place) > _DEAD_BANDS[settled]:
                self._move(known)
            elif self.now_s - track.seen_s > min(_FORGOTTEN_A_SIGHTING_S * track.n_sightings, _FORGOTTEN_S):
                self._forget(known)
        self.is_settled = (
            self.may_settle
            and not self._tracks.has_candidate
            and not any(
                presence[k.slot] > _SOUNDING and (k.track.is_moving or self.models.age_s[k.slot] < _YOUNG_S)
                for k in self.known.values()
            )
        )
        if tracks and self._tracks.hand_back(tracks[0]):
            self._forget(by_track[tracks[0]])
        elif tracks and tracks[0].n_sightings % _TWIN_EVERY == 0 and (twin := self._tracks.twin(tracks[0])):
            self._forget(by_track[min(twin, tracks[0], key=lambda track: track.n_sightings)])
        return [by_track[track] for track in tracks if by_track[track].source in self.known]

    def _report(self, seen: list[Known], is_echo: bool) -> None:
        """Tell the roster what the latest frames held."""
        bins, n_hops, self._n_hops = self.bins, self._n_hops, 0
        self.roster.advance(n_hops * bins.hop_s, _SILENT_S * bins.tempo, math.inf)
        powers, rate = self.mixture.powers.tolist(), 1 - bins.decay(_CLAIM_S) ** n_hops
        for known in seen:
            known.voice.see()
            level_rate = max(1 - bins.decay(_LEVEL_S) ** n_hops, not known.power)
            known.power += level_rate * (powers[known.slot][0] * self._to_mean_square - known.power)
            self.roster.hear(known.source, 10 * math.log10(max(known.power, 1e-30)), 0.0)
        slow = min(n_hops * bins.hop_s / self.memory_s, 1.0)
        self._mass += slow * (1 - self._mass)
        # The louder a bang, the less it counts, or it would outweigh minutes of talk.
        counts = self._to_mean_square / (1 + (self._loudness / _BANG) ** 2)
        self._echo_power += slow * (is_echo * self.finder.power * counts - self._echo_power)
        for known in self.known.values():
            heard = powers[known.slot][self._ear.can_tell] * counts * (not is_echo)
            known.claim += rate * (heard - known.claim)
            known.mean_claim += slow * (heard - known.mean_claim)
            wanted = (known.voice.talks and known.restless) or not self._ear.can_tell
            known.source.claim = known.claim if wanted and known.source.active else 0.0
        self._watch_level(bool(seen) * n_hops * bins.beat_s)

    def _listen_for_voice(self, spectrum: ComplexArray) -> None:
        """Credit a gliding pitch to the source from whose direction its harmonics come."""
        sounding = [known for known in self.known.values() if self.now_s - known.track.seen_s < _SILENT_S]
        if not self._ear.can_tell or all(known.voice.is_sure or not known.restless for known in sounding):
            return
        if (harmonics := self._ear.glide(self.now_s)) is not None:
            support = self.finder.support(spectrum, harmonics, [known.place for known in sounding])
            if support.max() > _SUPPORTED and (best := sounding[support.argmax()]).restless:
                best.voice.hear_glide()

    def _watch_fit(self, spectrum: ComplexArray) -> None:
        before = self.misfit.found
        self.misfit.listen(spectrum, self.now_s)
        self.n_changes += self.misfit.found != before
        if self.misfit.found and not before:
            self._events.count(
                "array_misfits",
                f"the sound does not fit the array: one direction explains {self.misfit.share:.0%} of the "
                "delays between the sensors, so directions are unsure. Check the order of the cables or of "
                "array.channels, and the geometry and its units",
            )

    def _watch_level(self, heard_s: float) -> None:
        if self._loudness > 10 * _FAINT:
            self._faint_s = 0.0
        elif self._loudness < _FAINT:
            self._faint_s += heard_s
        if self._faint_s > _FAINT_S:
            self._events.count("level_drops", "the input's level fell, so it is measured anew")
            self.models.forget_level()
            self._faint_s = self._mass = self._echo_power = 0.0
            for known in self.known.values():
                known.claim = known.mean_claim = 0.0

    def _enter(self, track: Track, source: Source) -> Known:
        steering = self._locate(track, source)
        self.known[source] = known = Known(
            source, track, self.models.add(steering), track.place, steering, self.now_s
        )
        self.mixture.restless[known.slot] = True
        self.cues.values[known.slot] = 0
        self.cues.steer(known.slot, steering)
        self.cues.fit(known.slot)
        return known

    def _move(self, known: Known) -> None:
        steering = self._locate(known.track, known.source)
        self.cues.steer(known.slot, steering)
        # A better estimate of the same place leaves the model true.
        if known.track.is_moving:
            keep = math.exp(-math.dist(known.track.place, known.place) / _FADE)
            self.models.move(known.slot, known.steering, steering, keep)
        known.place, known.steering, known.placed_s = known.track.place, steering, self.now_s

    def _locate(self, track: Track, source: Source) -> ComplexArray:
        """Give `source` the direction of `track`, and return its steering vectors."""
        self.n_changes += 1
        source.azimuth_deg, source.elevation_deg = angles = self.view.angles_deg(
            self.view.confine(track.place)
        )
        return self.bins.array.steering(self.bins.frequencies_hz, *angles, self.finder.range_m(track.bend))

    def _forget(self, known: Known) -> None:
        self.n_changes += 1
        self._tracks.all.remove(known.track)
        self.models.remove(known.slot)
        self.roster.remove(known.source)
        del self.known[known.source]
