"""The pictures that `rtbf check` and `rtbf demo` save."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rtbf.array.resolution import pattern
from rtbf.dsp.setup import Setup
from rtbf.errors import InputError

_FLOOR_DB = -30


def check_picture_path(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def draw_array(setup: Setup, frequency_hz: float, path: Path, *, in_metres: bool) -> None:
    """Draw the sensors from above with their channel numbers, beside each beam's delay-and-sum pattern."""
    check_picture_path(path)
    array = setup.array
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    plan: Any = figure.add_subplot(1, 2, 1, aspect="equal", adjustable="datalim")
    polar: Any = figure.add_subplot(1, 2, 2, projection="polar")
    places = array.positions_m[:, :2]
    plan.scatter(*places.T, color="0.2", zorder=3)
    plan.scatter(*places[array.reference], s=160, facecolor="none", edgecolor="0.2", label="reference")
    labels: dict[tuple[float, ...], list[str]] = {}
    for place, channel in zip(places.round(9), array.channels, strict=True):
        labels.setdefault(tuple(place), []).append(str(channel))
    for place, channels in labels.items():
        plan.annotate(", ".join(channels), place, xytext=(7, 7), textcoords="offset points")
    centre, reach = places.mean(axis=0), 0.7 * array.aperture_m or 1.0
    for i, beam in enumerate(setup.beams):
        angle = np.radians(beam.azimuth_deg)
        tip = centre + reach * np.array([np.cos(angle), np.sin(angle)])
        name = beam.name.replace("$", r"\$")
        plan.plot(*np.transpose([centre, tip]), color=f"C{i}", label=f" {name}, {beam.azimuth_deg:g}°")
        plan.annotate("", tip, centre, arrowprops={"arrowstyle": "-|>", "color": f"C{i}", "shrinkB": 0})
        azimuth_deg, gain = pattern(array, frequency_hz, beam)
        polar.plot(np.radians(azimuth_deg), 10 * np.log10(np.maximum(gain, 10 ** (_FLOOR_DB / 10))), f"C{i}")
    unit = "m" if in_metres else "wavelengths"
    plan.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", title="Input channels, seen from above")
    plan.margins(0.12)
    plan.grid(alpha=0.3)
    plan.legend()
    at = f" at {frequency_hz:g} Hz" if setup.kind == "audio" else ""
    polar.set(ylim=(_FLOOR_DB, 0), yticks=[-20, -10, 0], title=f"Delay-and-sum pattern{at} (dB)")
    figure.savefig(path, dpi=110)
