"""What `Beamformer` asks of the part that differs between IQ and audio."""

from typing import Protocol

from rtbf.dsp.beam import BeamReport
from rtbf.dsp.setup import Setup
from rtbf.types import BoolArray, ComplexArray, IntArray, Samples


class Engine(Protocol):
    """Turns hops of sensor samples into hops of beam samples.

    Until it has adapted, every beam is delay-and-sum. It is built with a `Roster`, which it keeps up to
    date with what it hears, and a `Cast`, which it keeps up to date with the roster.
    """

    refresh_every: int
    """Weights are refreshed on one hop in this many. Raised under overload."""

    @property
    def weights(self) -> ComplexArray:
        """(n_beams, n_bins, n_sensors), a copy of those last applied as w^H y."""

    def process(self, hop: Samples, out: Samples, n_usable: int, learn: bool) -> None:
        """Beamform one hop. The output lags the input by `Setup.lag_samples`.

        Parameters
        ----------
        hop : (hop_samples, n_sensors)
            complex64 or float32; read-only, contiguous, finite, below 1e30, zero on inactive sensors.
        out : (hop_samples, n_beams)
            Of the same type, contiguous. Overwritten.
        n_usable
            How many leading samples are sound. The rest are padding, or spoilt by a spike or NaN,
            and must not reach a covariance through this frame or a later one.
        learn
            False while adaptation is frozen: covariances stay as they are, and so do the weights,
            except that a beam that was just added or steered gets weights from those covariances.
        """

    def restart_framing(self) -> None:
        """Forget past samples, as after a gap, but keep what has been learned."""

    def reset(self) -> None:
        """Forget what has been learned, without a click."""

    def configure(self, setup: Setup, steered: str | None = None) -> None:
        """Take on new beams, memory, carrier or calibration, without a click; or raise and change nothing.

        The framing, sample rate and sensor count are unchanged. Beams are matched by name, and an
        unchanged beam carries on exactly as it would have. Tracking starts anew for the beam `steered`.
        """

    def set_active(self, active: BoolArray) -> None:
        """Use only the sensors where `active`, (n_sensors,), holds; at least one does."""

    def reports(self) -> list[BeamReport]: ...

    def covariances(self, bins: IntArray) -> ComplexArray:
        """Return the sample covariance in those bins, (len(bins), n_sensors, n_sensors)."""
