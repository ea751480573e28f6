"""Validate a configuration, without opening a socket or a device, and explain what it will do."""

import argparse
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtbf.array import resolution
from rtbf.array.files import read_positions
from rtbf.array.target import presumed_covariance
from rtbf.cli.options import add_config_arguments, config_from_arguments
from rtbf.config.beamformer import BeamConfig
from rtbf.config.model import Config
from rtbf.daemon.preflight import preflight
from rtbf.dsp import textbook
from rtbf.dsp.beamformer import Beamformer
from rtbf.dsp.downconvert import Downconverter
from rtbf.dsp.setup import Setup, make_setup
from rtbf.errors import ConfigError

Rows = Iterator[tuple[str, str]]
_TARGETS = {
    "active": "whoever is talking, or the strongest transmitter",
    "distinct": "a source that no other such beam has; silent while there is none",
    "below-noise": "all that is below the noise; what stands above it is nulled",
}
_MOST_LISTED = 16
"""Of the sensors of a layout, which were not typed in one by one."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_arguments(parser, positional=True)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the array and its beams (.png, .svg)")


def run(arguments: argparse.Namespace) -> int:
    config, notes = preflight(config_from_arguments(arguments).with_a_beam())
    setup = make_setup(config)
    in_metres = setup.kind == "audio" or config.signal.carrier_hz is not None
    sections = {"Array": list(_array_rows(config, setup, in_metres))}
    if config.array.is_located and not (config.array.layout and setup.array.n_sensors > _MOST_LISTED):
        sections[f"Positions in {'metres' if in_metres else 'wavelengths'}"] = list(
            _position_rows(config, setup)
        )
    sections["Stream"] = list(_stream_rows(config, setup))
    sections |= {f"Beam {beam.name}": list(_beam_rows(setup, beam)) for beam in setup.beams}
    if arguments.plot:
        from rtbf.cli.figures import draw_array

        if not config.array.is_located:
            raise ConfigError("--plot: there is nothing to draw, since [array] gives only n_sensors")
        pointed = replace(setup, beams=tuple(beam for beam in setup.beams if beam.target == "direction"))
        draw_array(pointed, _telling_frequencies_hz(setup)[-1], arguments.plot, in_metres=in_metres)
        notes.append(f"Drew the array in {arguments.plot}.")
    for title, rows in sections.items():
        print(title, *(f"  {label:<13}{text}" for label, text in rows), sep="\n")
    print("", *notes, "The configuration is valid.", sep="\n")
    return 0


def _array_rows(config: Config, setup: Setup, in_metres: bool) -> Rows:
    array, is_located = setup.array, config.array.is_located
    shapes = ("at one point", "on a line", "in a plane", "in space")
    shape = shapes[len(array.axes)] if is_located else "at places unknown, so sources have no direction"
    yield "sensors", f"{array.n_sensors} {shape}; the reference is sensor {array.reference}"
    if array.channels != tuple(range(array.n_channels or 0)):
        yield "channels", ", ".join(map(str, array.channels))
    yield "gain", f"{10 * np.log10(array.n_sensors):.1f} dB against sensor noise, at most"
    if not is_located:
        return
    for label, size_m in (("aperture", array.aperture_m), ("spacing", resolution.spacing_m(array))):
        sizes = [f"{size_m:.4g} m"] if in_metres else []
        if setup.kind == "iq":
            sizes.append(f"{size_m * setup.carrier_hz / array.speed_m_s:.3g} wavelengths")
        yield label, ", ".join(sizes)
    if any(beam.target != "direction" for beam in setup.beams):
        yield from _all_round_rows(setup)


def _all_round_rows(setup: Setup) -> Rows:
    """What the array resolves, for beams that may turn anywhere. The pattern's other half is alike."""
    array = setup.array
    probes = [BeamConfig.model_validate({"azimuth_deg": azimuth}) for azimuth in range(0, 180, 15)]
    widths = []
    for frequency_hz in _telling_frequencies_hz(setup):
        found = [resolution.beamwidth_deg(array, frequency_hz, probe) or 360 for probe in probes]
        width = " to ".join(dict.fromkeys(f"{extreme(found):.0f}" for extreme in (min, max)))
        widths.append(f"{width} degrees" + (f" at {_hertz(frequency_hz)}" if setup.kind == "audio" else ""))
    yield "beamwidth", ", ".join(widths)
    if setup.kind == "audio":
        onsets_hz = (
            resolution.aliasing_hz(array, (setup.sample_rate_hz or 0) / 2, probe) for probe in probes
        )
        yield "aliasing", _aliasing_from(min(filter(None, onsets_hz), default=None))
    elif any(resolution.grating_lobes_deg(array, setup.carrier_hz, probe) for probe in probes):
        yield "aliasing", "some directions look like others, so a source may be reported at either"
    else:
        yield "aliasing", "none"


def _aliasing_from(onset_hz: float | None) -> str:
    return f"grating lobes from {_hertz(float(f'{onset_hz:.2g}'))} up" if onset_hz else "none"


def _position_rows(config: Config, setup: Setup) -> Rows:
    places = [[f"{value:z.5f}" for value in place] for place in setup.array.positions_m]
    width = max(len(text) for place in places for text in place) + 2
    yield "", "".join(axis.rjust(width) for axis in "xyz")
    for channel, place in zip(setup.array.channels, places, strict=True):
        yield f"channel {channel}", "".join(text.rjust(width) for text in place)
    if config.array.file:
        read = read_positions(config.array.file, config.array.units)
        units = " and ".join(sorted(read.units)) or config.array.units or "m, as it states no unit"
        yield "file", "; ".join([f"{config.array.file.name} is read in {units}", *read.notes])
    if config.array.rotation_deg:
        yield "rotation", f"these include the {config.array.rotation_deg:g} degrees anticlockwise"


def _stream_rows(config: Config, setup: Setup) -> Rows:
    def span(n_samples: float) -> str:
        rate_hz = setup.sample_rate_hz
        return f"{n_samples:.0f} samples" + (f" ({_seconds(n_samples / rate_hz)})" if rate_hz else "")

    signal, wait = config.signal, float(setup.hop_samples + setup.lag_samples)
    rate = f" at {_hertz(signal.sample_rate_hz)}" if signal.sample_rate_hz else ""
    yield (
        "signal",
        setup.kind + rate + (f", carrier {_hertz(signal.carrier_hz)}" if signal.carrier_hz else ""),
    )
    if channel := config.downconvert:
        wait += Downconverter(channel, signal.sample_rate_hz).lookahead / channel.decimation
        yield (
            "downconvert",
            f"{_hertz(channel.offset_hz)} off the carrier, to {_hertz(setup.sample_rate_hz or 0)}",
        )
    bins = f", every {span(setup.hop_samples)}, in {setup.n_bins} bins" if setup.kind == "audio" else ""
    yield "frame", span(setup.frame_samples) + bins
    if setup.subbands > 1:
        width = f" of {_hertz(setup.sample_rate_hz / setup.subbands)}" if setup.sample_rate_hz else ""
        steering = "each steered at its own frequency" if setup.band_hz else "all steered at the carrier"
        yield "subbands", f"{setup.subbands}{width}, {steering}"
    if setup.array.playback:
        yield "echo", f"is predicted from channel {', '.join(map(str, setup.array.playback))}, and removed"
    if setup.dereverberate:
        yield "reverb", "its late part is predicted, and removed"
    yield "latency", f"{span(wait)}, before transport and computing"
    yield "memory", f"{span(setup.memory_samples)}, {setup.window}"
    n_snapshots = setup.memory_samples // (setup.hop_samples if setup.kind == "audio" else setup.subbands)
    if n_snapshots < 2 * setup.array.n_sensors:
        yield "", f"only {n_snapshots} snapshots: fewer than two a sensor cost 3 dB or more"
    yield "state", f"{_state_bytes(config) / 2**20:.2f} MiB of RAM"


def _state_bytes(config: Config) -> int:
    """Weigh a beamformer. The preflight has built one already, so imports do not count."""
    tracemalloc.start()
    try:
        _kept = Beamformer(config)
        return tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


def _beam_rows(setup: Setup, beam: BeamConfig) -> Rows:
    if beam.target != "direction":
        yield "target", f"{beam.target}: {_TARGETS[beam.target]}"
        yield "method", f"{beam.method}, {beam.tuning} tuning"
        return
    array, audio = setup.array, setup.kind == "audio"
    distance = f", {beam.range_m:g} m away" if beam.range_m else ""
    yield "direction", f"azimuth {beam.azimuth_deg:g}, elevation {beam.elevation_deg:g} degrees{distance}"
    yield "method", beam.method + (f", {beam.tuning} tuning" if beam.method == "inner-socp" else "")
    widths = []
    for frequency_hz in _telling_frequencies_hz(setup):
        width_deg = resolution.beamwidth_deg(array, frequency_hz, beam)
        width = f"{width_deg:.3g} degrees" if width_deg else "all round"
        widths.append(width + (f" at {_hertz(frequency_hz)}" if audio else ""))
    yield "beamwidth", ", ".join(widths)
    if audio:
        onset_hz = resolution.aliasing_hz(array, (setup.sample_rate_hz or 0) / 2, beam)
        yield "aliasing", _aliasing_from(onset_hz)
    else:
        lobes = ", ".join(
            f"{lobe:.0f}" for lobe in resolution.grating_lobes_deg(array, setup.carrier_hz, beam)[:8]
        )
        yield (
            "aliasing",
            f"grating lobes at azimuth {lobes}: what is there passes as the target" if lobes else "none",
        )
    if image := resolution.mirror_deg(array, beam):
        azimuth_deg, elevation_deg = (round(angle, 1) + 0.0 for angle in image)
        yield "mirror", f"azimuth {azimuth_deg:g}, elevation {elevation_deg:g} looks the same to this array"
    if beam.method == "inner-socp":
        yield "eta", _eta(setup, beam)
    for constraint in beam.constraint:
        yield "constraint", f"{constraint.label}: can be met"


def _eta(setup: Setup, beam: BeamConfig) -> str:
    """Say whether (14) has a feasible point, which needs eta < sqrt(lmax(Rs))."""
    if beam.auto:
        return "chosen by the tuning, and always feasible"
    frequency_hz = np.array(setup.carrier_hz)
    if setup.kind == "audio":
        frequency_hz = np.fft.rfftfreq(setup.frame_samples, 1 / (setup.sample_rate_hz or 1))
    signal = presumed_covariance(setup.array, frequency_hz, beam)
    limits = np.sqrt(np.linalg.eigvalsh(signal)[..., -1])
    eta = np.max(textbook.eta(beam, signal))
    if eta < limits.min():
        return f"{eta:.4g} is feasible; the limit is {limits.min():.4g}"
    where = f" in {np.sum(eta >= limits)} of {limits.size} bins" if setup.kind == "audio" else ""
    remedy = f"{textbook.ETA_CAP:.0%} of it is used"
    return f"{eta:.4g} is infeasible{where}; the limit is {limits.min():.4g}, and {remedy}"


def _telling_frequencies_hz(setup: Setup) -> list[float]:
    if setup.kind == "iq":
        return [setup.carrier_hz]
    rate_hz = setup.sample_rate_hz or 0.0
    speech = resolution.may_be_speech(setup.array, rate_hz)
    return [500.0, 1500.0, 3000.0] if speech else [rate_hz / 16, rate_hz / 8, rate_hz / 4]


def _hertz(value: float) -> str:
    scale, unit = next(
        (s, u) for s, u in ((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (0, "Hz")) if abs(value) >= s
    )
    return f"{value / (scale or 1):.6g} {unit}"


def _seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"
