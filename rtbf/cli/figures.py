"""The pictures that `rtbf check` and `rtbf demo` save."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rtbf.array.resolution import pattern
from rtbf.dsp.setup import Setup
from rtbf.errors import InputError
from rtbf.simulator.scene import Scene
from rtbf.simulator.score import Scores
from rtbf.types import ComplexArray

_FLOOR_DB = -30
_DEMO_COLOURS = ("#009e88", "#4477dd", "#b05cd6")


def check_picture_path(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: {path.parent.absolute()} is not a writable folder")


def draw_array(setup: Setup, frequency_hz: float, path: Path, *, in_metres: bool) -> None:
    """Draw the sensors from above with their channel numbers, beside each beam's delay-and-sum pattern."""
    check_picture_path(path)
    array = setup.array
    figure = Figure(figsize=(10.5, 5.8), layout="constrained")
    plan: Any = figure.add_subplot(1, 2, 1, aspect="equal")
    polar: Any = figure.add_subplot(1, 2, 2, projection="polar")
    places = array.positions_m[:, :2]
    plan.scatter(*places.T, color="0.2", zorder=3)
    plan.scatter(*places[array.reference], s=160, facecolor="none", edgecolor="0.2", label="reference")
    labels: dict[tuple[float, ...], list[str]] = {}
    for place, channel in zip(places.round(9), array.channels, strict=True):
        labels.setdefault(tuple(place), []).append(str(channel))
    for place, channels in labels.items():
        plan.annotate(", ".join(channels), place, xytext=(7, 7), textcoords="offset points")
    centre = places.mean(axis=0)
    reach = 1.3 * np.linalg.norm(places - centre, axis=1).max() or 1.0
    for i, beam in enumerate(beam for beam in setup.beams if beam.target == "direction"):
        angle = np.radians(beam.azimuth_deg)
        tip = centre + reach * np.array([np.cos(angle), np.sin(angle)])
        name = beam.name.replace("$", r"\$")
        plan.plot(*np.transpose([centre, tip]), color=f"C{i}", label=f" {name}, {beam.azimuth_deg:g}°")
        plan.annotate("", tip, centre, arrowprops={"arrowstyle": "-|>", "color": f"C{i}", "shrinkB": 0})
        azimuth_deg, gain = pattern(array, frequency_hz, beam)
        polar.plot(np.radians(azimuth_deg), 10 * np.log10(np.maximum(gain, 10 ** (_FLOOR_DB / 10))), f"C{i}")
    edges = centre[:, None] + [-1.1 * reach, 1.1 * reach]
    plan.set(xlim=edges[0], ylim=edges[1])
    unit = "m" if in_metres else "wavelengths"
    plan.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})", title="Input channels, seen from above")
    plan.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=6, frameon=False)
    at = f" at {frequency_hz:g} Hz" if setup.kind == "audio" else ""
    polar.set(ylim=(_FLOOR_DB, 0), yticks=[-20, -10, 0], title=f"Delay-and-sum pattern{at} (dB)")
    polar.set_thetagrids(range(0, 360, 45), [f"{180 - (180 - angle) % 360}°" for angle in range(0, 360, 45)])
    figure.savefig(path, dpi=110)


def draw_demo(scene: Scene, index: int, weights: dict[str, ComplexArray], scores: Scores, path: Path) -> None:
    """Draw the patterns of a line array's `weights` at sample `index`, beside the SINR until then."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    patterns, history = figure.subplots(1, 2)
    medium, azimuth_deg = scene.medium, np.linspace(-90, 90, 1441)
    steering = medium.array.steering(medium.carrier_hz, azimuth_deg) * medium.errors
    history.plot(scores.times_s, scores.optimal_db, "--", color="0.2", linewidth=1, label="optimum", zorder=4)
    for i, (name, sinr_db) in enumerate(scores.beams_db.items()):
        style: dict[str, Any] = {
            "color": _DEMO_COLOURS[i],
            "linewidth": 1.1 if i else 2.2,
            "zorder": 3 - bool(i),
        }
        patterns.plot(azimuth_deg, 20 * np.log10(np.abs(steering @ weights[name][0].conj())), **style)
        history.plot(scores.times_s, sinr_db, label=name, **style)
    for emitter in scene.emitters:
        if emitter.is_on(index):
            patterns.axvline(emitter.azimuth_deg(index), color="0.4", linewidth=0.8, linestyle=":")
            box = {"facecolor": "white", "edgecolor": "none", "pad": 2}
            patterns.text(emitter.azimuth_deg(index), 15, emitter.name, ha="center", bbox=box)
    end_s = index / medium.sample_rate_hz
    patterns.set(xlim=(-90, 90), ylim=(-65, 21), xticks=range(-90, 91, 30), xlabel="Azimuth (degrees)")
    patterns.set(ylabel="Gain (dB)", title=f"Beam patterns after {end_s:g} s")
    history.set(
        xlim=(0, end_s),
        xlabel="Time (s)",
        ylabel="SINR (dB)",
        title="SINR, measured from the daemon's output",
    )
    for axes in (patterns, history):
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)
