"""Lengths that are valid, but too short for the array."""

import math
from collections.abc import Iterator

from rtbf.config.model import Config
from rtbf.dsp.audio.lengths import default_frame, snapshot_samples
from rtbf.dsp.setup import Setup

_LEAST_FRAME_CROSSINGS = 3
_LEAST_SUBBAND_CROSSINGS = 2
"""With fewer, the array's ends are a quarter of a cycle out at the edge of a subband."""


def shortfalls(config: Config, setup: Setup) -> Iterator[str]:
    """Yield a warning, with its remedy, for each length that will cost the beams dearly."""
    array, audio = setup.array, setup.kind == "audio"
    rate_hz = setup.sample_rate_hz or 0.0
    # Without a carrier, an IQ array has no size in metres.
    n_crossing = array.aperture_m / array.speed_m_s * rate_hz if audio or config.signal.carrier_hz else 0.0
    crossing = f"a wave takes {n_crossing:.3g} samples to cross the array"
    if audio and setup.frame_samples < _LEAST_FRAME_CROSSINGS * n_crossing:
        better = default_frame(array, rate_hz)
        remedy = f"raise it to {better}" if better > setup.frame_samples else "lower the sample rate"
        yield f"{crossing}, so signal.frame_samples = {setup.frame_samples} is too short; {remedy}"
    if not audio and setup.subbands < _LEAST_SUBBAND_CROSSINGS * n_crossing:
        better = 1 << math.ceil(math.log2(4 * _LEAST_SUBBAND_CROSSINGS * n_crossing))
        yield (
            f"{crossing}, so signal.subbands = {setup.subbands} is too few for signals that fill the band; "
            f"raise it to {better}, or narrow the band with [downconvert]"
        )

    each = snapshot_samples(setup.frame_samples) if audio else setup.subbands
    # An exponential window is as steady as a sliding one of twice its time constant.
    n_snapshots = setup.memory_samples * (2 if setup.window == "exponential" else 1) // each
    if n_snapshots < array.n_sensors and any(beam.method != "delay-and-sum" for beam in setup.beams):
        enough = 4 * array.n_sensors * each
        yield (
            f"a memory of {setup.memory_samples} samples holds {n_snapshots} independent snapshots, fewer "
            f"than the {array.n_sensors} sensors; raise covariance.memory_samples to {enough}"
        )
