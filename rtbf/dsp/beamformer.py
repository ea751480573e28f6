"""The beamformer that the daemon, replay and library users all call."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rtbf.config.load import ConfigLike, load_config
from rtbf.config.model import Config
from rtbf.dsp.beam import BeamReport
from rtbf.dsp.cast import Cast
from rtbf.dsp.engine import Engine
from rtbf.dsp.rehearsal import rehearsals
from rtbf.dsp.screen.rotation import Rotation
from rtbf.dsp.screen.screen import Screen
from rtbf.dsp.setup import Setup, make_setup
from rtbf.dsp.shortfalls import shortfalls
from rtbf.errors import ConfigError, InputError
from rtbf.events import Events, MuteEvents
from rtbf.kernels.threads import make_runner
from rtbf.scene.observation import Observation
from rtbf.scene.roster import Roster, Source
from rtbf.scene.spectra import Spectra
from rtbf.solvers.backends import compile_general_kernels
from rtbf.types import ComplexArray, RealArray, Samples

if TYPE_CHECKING:
    from rtbf.dsp.audio.predict.echo import EchoCanceller

LOCK_S = 30.0


class Beamformer:
    """Turns blocks of sensor samples into beams. One thread at a time may use it.

    `process` and `flush` together return one sample for each input sample, aligned with the input,
    and the result does not depend on how the input was cut into blocks.
    """

    def __init__(self, config: ConfigLike, events: Events | None = None) -> None:
        self.config = config = load_config(config).with_a_beam()
        self.setup = setup = make_setup(config)
        self.events = events or Events()
        self._shortfalls: list[str] = []
        self._warn_of_lengths()
        self.frozen = False
        """While true, beams are formed with the weights they have, and nothing is learned."""
        self._tuned_hz: float | None = None
        self._roster = Roster()
        self._cast = Cast(self._roster, self.events)
        self._engine, self._echo = _make_engine(setup, self.events, self._roster, self._cast)
        self._screen = Screen(setup, self.events, self._engine.set_active)
        self._rotation = Rotation(config, self.events) if Rotation.may_befall(config) else None
        self._channels = setup.array.channels + setup.array.playback
        self._dtype = np.dtype(np.complex64 if setup.kind == "iq" else np.float32)
        self._pending = np.zeros((setup.hop_samples, len(self._channels)), self._dtype)
        self._n_pending = 0
        self._pending_adapts = True
        self._lag = self._n_to_skip = setup.lag_samples
        self._n_owed = 0
        self._ready_for: tuple[int, np.dtype[Any]] | None = None

    @classmethod
    def from_config(cls, config: ConfigLike) -> Self:
        """Build from a TOML file's path or a dict of the same shape. Raises `ConfigError`."""
        return cls(config)

    def process(self, block: ArrayLike, adapt: bool = True) -> Samples:
        """Take (n_samples, n_channels) and return (n_ready, n_beams): whatever whole frames are ready.

        `block` is neither changed nor kept. With `adapt` false, frames that hold any of it are
        beamformed but not learned from.
        """
        samples = self._sensor_samples(np.asarray(block))
        hop = self.setup.hop_samples
        n_ready = (self._n_pending + len(samples)) // hop * hop
        out = np.empty((n_ready, len(self.setup.beams)), self._dtype)
        if len(samples) == hop and not (self._n_pending or self._n_to_skip):
            # The usual case, in which the bookkeeping below would cost as much as a short frame's step.
            self._process_hop(samples[:], out, hop, adapt)
            return out
        for i, (samples_of_hop, adapts) in enumerate(self._hops(samples, adapt)):
            self._process_hop(samples_of_hop, out[i * hop : (i + 1) * hop], hop, adapts)
        self._n_owed += len(samples)
        return self._release(out)

    def flush(self) -> Samples:
        """Return the rest, (n, n_beams). Later input starts new frames, and keeps what was learned."""
        hop = self.setup.hop_samples
        n_hops = -(-(self._n_owed + self._n_to_skip) // hop) if self._n_owed else 0
        out = np.empty((n_hops, hop, len(self.setup.beams)), self._dtype)
        for out_of_hop in out:
            self._pending[self._n_pending :] = 0
            self._process_hop(self._pending[:], out_of_hop, self._n_pending, self._pending_adapts)
            self._n_pending = 0
        rest = self._release(out.reshape(n_hops * hop, len(self.setup.beams)))
        self._engine.restart_framing()
        self._n_to_skip, self._pending_adapts = self._lag, True
        return rest

    @property
    def weights(self) -> ComplexArray:
        """(n_beams, n_bins, n_sensors), as last applied: a beam is w^H y."""
        return self._engine.weights

    @property
    def names(self) -> list[str]:
        """The beam in each column of the output."""
        return [beam.name for beam in self.setup.beams]

    @property
    def refresh_every(self) -> int:
        """Weights are refreshed on one frame in this many; raise it to shed load."""
        return self._engine.refresh_every

    @refresh_every.setter
    def refresh_every(self, n_frames: int) -> None:
        if n_frames < 1:
            raise ValueError(f"refresh_every must be at least 1, got {n_frames}")
        self._engine.refresh_every = n_frames

    def reset(self) -> None:
        """Forget what has been learned. No sample is lost."""
        self._engine.reset()

    def reconfigure(self, config: ConfigLike, steered: str | None = None) -> None:
        """Take on other beams, memory or calibration from the next sample that is returned.

        A tracking beam stays where it is unless its azimuth changes, or it is the one named `steered`.
        Raises `ConfigError`, and changes nothing, if `config` is wrong or needs a new beamformer.
        """
        self._configure(load_config(config).with_a_beam(), self._tuned_hz, steered)

    def retune(self, carrier_hz: float) -> None:
        """Follow the receiver to another carrier: the sensors stay put, and learning starts anew."""
        if self.config.signal.carrier_hz is None or not 0 < carrier_hz < np.inf:
            raise ConfigError(
                f"cannot retune to {carrier_hz} Hz: needs signal.carrier_hz and a positive carrier"
            )
        self._configure(self.config, carrier_hz)
        self.reset()

    def lock(
        self, beam: str | None = None, timeout_s: float = LOCK_S, place: tuple[float, float] | None = None
    ) -> None:
        """Hold an "active" beam on whoever spoke in the last second, until `unlock` or `timeout_s` of input.

        With `place`, an azimuth and an elevation in degrees, hold it on the source that is, or will be,
        there. `beam` may be left out if only one is active. Raises `ConfigError`, and changes nothing.
        """
        if not timeout_s > 0:
            raise ConfigError(f"timeout_s = {timeout_s}: must be positive")
        self._cast.lock(self._active_beam(beam), timeout_s, place)

    def unlock(self, beam: str | None = None) -> None:
        """Let an "active" beam follow the conversation again."""
        self._cast.locks.pop(self._active_beam(beam), None)

    def compile_kernels(self) -> None:
        """Compile now all that this beamformer could need later, whatever it is reconfigured to."""
        for config, samples in rehearsals(self.setup):
            rehearsal = Beamformer(config, MuteEvents())
            for hop, _ in rehearsal._hops(rehearsal._sensor_samples(samples), True):
                rehearsal._process_hop(
                    hop, np.empty((len(hop), len(rehearsal.names)), self._dtype), len(hop), True
                )
        compile_general_kernels()

    def status(self) -> dict[str, Any]:
        """Return the state of each beam and channel, and the counters, as plain JSON values."""
        return {
            "frozen": self.frozen,
            "refresh_every": self.refresh_every,
            "beams": [self._beam_status(report) for report in self._engine.reports()],
            "sources": [self._source_status(source) for source in self._roster.sources],
            "channels": [asdict(report) for report in self._screen.reports()],
            "echo": self._echo and self._echo.status(),
            "counters": self.events.counts,
            "faults": self.events.faults,
        }

    def spectrum(self, azimuth_deg: RealArray) -> RealArray:
        """Return the Capon spectrum of `rtbf scan` at the first beam's elevation, for display."""
        setup, used = self.setup, np.array([report.in_use for report in self._screen.reports()])
        if used.sum() < 2:
            return np.ones(len(azimuth_deg))
        bins, frequencies_hz = setup.shown_bins
        covariances = self._engine.covariances(bins)[:, used][:, :, used]
        spectra = Spectra(Observation(setup.array.part(used), frequencies_hz, covariances, np.inf))
        directions = np.column_stack([azimuth_deg, np.full(len(azimuth_deg), setup.beams[0].elevation_deg)])
        return spectra.at(directions)["capon"]

    def _active_beam(self, name: str | None) -> str:
        names = [beam.name for beam in self.setup.beams if beam.target == "active"]
        if not names:
            raise ConfigError('only a beam with target = "active" can be locked, and there is none')
        if name not in names and (name is not None or len(names) > 1):
            raise ConfigError(f"beam (--beam): must be one of the active beams, which are {', '.join(names)}")
        return name or names[0]

    def _beam_status(self, report: BeamReport) -> dict[str, Any]:
        source, lock = self._cast.sources.get(report.name), self._cast.locks.get(report.name)
        status = asdict(report) | {"source": source and source.id}
        if report.target != "direction" and (place := source or lock):
            status |= {"azimuth_deg": place.azimuth_deg, "elevation_deg": place.elevation_deg}
        return status | {"locked_s": lock and min(lock.until_s - self._roster.now_s, 1e18)}

    def _source_status(self, source: Source) -> dict[str, Any]:
        keys = "id", "azimuth_deg", "elevation_deg", "level_db", "active"
        return {key: getattr(source, key) for key in keys} | {"beam": self._cast.beam_of(source)}

    def _configure(self, config: Config, tuned_hz: float | None, steered: str | None = None) -> None:
        setup = make_setup(config, tuned_hz)
        before, after = _fixed_settings(self.setup), _fixed_settings(setup)
        for key in before:
            if before[key] != after[key]:
                raise ConfigError(f"{key} cannot change from {before[key]} to {after[key]} without a restart")
        self._engine.configure(setup, steered)
        self._screen.configure(setup)
        self.config, self.setup, self._tuned_hz = config, setup, tuned_hz
        self._warn_of_lengths()

    def _warn_of_lengths(self) -> None:
        known, self._shortfalls = self._shortfalls, list(shortfalls(self.config, self.setup))
        for i, warning in enumerate(self._shortfalls):
            if warning not in known:
                self.events.count("short_lengths", warning, subject=str(i))

    def _sensor_samples(self, block: Samples) -> Samples:
        """Return the columns in use in single precision, without a copy where they already are."""
        channels = self._channels
        if block.ndim != 2:
            raise InputError(f"a block must have the shape (n_samples, n_channels), got {block.shape}")
        if self._ready_for != (block.shape[1], block.dtype):
            self._check_block(block)
            self._mapped = channels != tuple(range(block.shape[1]))
            self._ready_for = block.shape[1], block.dtype
        if self._rotation:
            self._rotation.hear(block)
        if self._mapped:
            block = block.take(channels, axis=1)
        if block.dtype == self._dtype and block.flags.c_contiguous and block.flags.aligned:
            return block
        # What overflows becomes infinity, which the screen counts.
        with np.errstate(over="ignore", invalid="ignore"):
            return block.astype(self._dtype, order="C")

    def _check_block(self, block: Samples) -> None:
        if block.shape[0] == self.setup.array.n_channels != block.shape[1]:
            raise InputError(
                f"a block must have the shape (n_samples, {block.shape[0]} channels), got {block.shape}; "
                "transpose it, or set array.channels"
            )
        self.setup.array.check_channels(block.shape[1])
        kind = self.setup.kind
        if block.dtype.kind not in ("c" if kind == "iq" else "fi"):
            needed = "complex" if kind == "iq" else "real, signed"
            raise InputError(f'signal.kind = "{kind}" needs {needed} samples, but the input is {block.dtype}')

    def _hops(self, samples: Samples, adapt: bool) -> Iterator[tuple[Samples, bool]]:
        """Yield each whole hop and whether it may be learned from, and keep the remainder."""
        hop, start = self.setup.hop_samples, 0
        while start < len(samples):
            n = min(hop - self._n_pending, len(samples) - start)
            if n == hop:
                yield samples[start : start + n], adapt
            else:
                self._pending[self._n_pending : self._n_pending + n] = samples[start : start + n]
                self._n_pending += n
                self._pending_adapts &= adapt
                if self._n_pending == hop:
                    yield self._pending[:], self._pending_adapts
                    self._n_pending, self._pending_adapts = 0, True
            start += n

    def _process_hop(self, view: Samples, out: Samples, n_real: int, adapt: bool) -> None:
        if self._echo:
            n_sensors = self.setup.array.n_sensors
            adapt &= self._echo.play(view[:, n_sensors:])
            view = view[:, :n_sensors].copy()
        # numba compiles separately for read-only arrays, so kernels are only ever given those.
        view.setflags(write=False)
        hop, sound = self._screen.check(view, n_real, adapt)
        self._engine.process(hop, out, n_real if sound and adapt else 0, not self.frozen)

    def _release(self, out: Samples) -> Samples:
        """Cut the engine's lag from the start of a run of samples, and the padding from its end."""
        n_skipped = min(self._n_to_skip, len(out))
        self._n_to_skip -= n_skipped
        out = out[n_skipped : n_skipped + self._n_owed]
        self._n_owed -= len(out)
        return out


def _fixed_settings(setup: Setup) -> dict[str, object]:
    return {
        "signal.kind": setup.kind,
        "signal.sample_rate_hz": setup.sample_rate_hz,
        "signal.frame_samples": setup.frame_samples,
        "signal.hop_samples": setup.hop_samples,
        "signal.subbands": setup.subbands,
        "signal.threads": setup.threads,
        "dereverberation.enabled": setup.dereverberate,
        "echo.channels": list(setup.array.playback),
        "array.trusted": list(setup.trusted),
        "array.channels": list(setup.array.channels),
    }


def _make_engine(
    setup: Setup, events: Events, roster: Roster, cast: Cast
) -> tuple[Engine, "EchoCanceller | None"]:
    """Only the engine that is needed is imported."""
    run = make_runner(setup.threads)
    if setup.kind == "iq":
        from rtbf.dsp.iq.engine import IqEngine

        return IqEngine(setup, events, run, roster, cast), None
    from rtbf.dsp.audio.engine import AudioEngine

    engine = AudioEngine(setup, events, run, roster, cast)
    return engine, engine.echo
