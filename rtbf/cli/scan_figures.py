"""Spatial spectra, drawn on a terminal and in a picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rtbf.scene.lattice import Grid
from rtbf.scene.peaks import Source
from rtbf.types import RealArray

TITLES = {"bartlett": "Bartlett", "capon": "Capon", "music": "MUSIC", "srp-phat": "SRP-PHAT"}

_COLUMNS, _ROWS = 73, 8
_TICK_COLUMNS = 12


def text_chart(grid: Grid, method: str, values: RealArray) -> str:
    """Draw the highest value at each azimuth; for a vertical line, at each elevation."""
    levels, unit = _levels(method, values)
    name, angles_deg = _axis(grid)
    profile = levels.reshape(grid.shape).max(axis=int(name == "azimuth"))
    first_deg = angles_deg[-1] - 360 if grid.goes_round else angles_deg[0]
    columns_deg = np.linspace(first_deg, angles_deg[-1], _COLUMNS)
    bars = np.interp(columns_deg, angles_deg, profile)
    nearest = np.round(np.interp(angles_deg, columns_deg, np.arange(_COLUMNS))).astype(int)
    np.maximum.at(bars, nearest, profile)
    # Without a least range, the ripple of pure noise would fill the chart.
    low = bars.min()
    high = max(bars.max(), low + 1)
    heights = (bars - low) / (high - low) * _ROWS
    labels = {_ROWS - 1: f"{high:z.1f} {unit}", 0: f"{low:z.1f} {unit}"}
    lines = [
        f"{labels.get(row, ''):>9} |"
        + "".join(" .#"[int(np.clip(2 * (h - row) + 0.5, 0, 2))] for h in heights)
        for row in reversed(range(_ROWS))
    ]
    lines.append(" " * 11 + "".join("-" if k % _TICK_COLUMNS else "+" for k in range(_COLUMNS)))
    ticks = "".join(f"{angle:<z{_TICK_COLUMNS}.0f}" for angle in columns_deg[::_TICK_COLUMNS])
    return "\n".join(line.rstrip() for line in [*lines, f"{name:>9}  {ticks}"])


def draw_spectra(path: Path, grid: Grid, values: Mapping[str, RealArray], sources: Sequence[Source]) -> None:
    """Save a panel for each method, with the listed sources marked on all."""
    figure = Figure(figsize=(8, 0.5 + 1.9 * len(values)), layout="constrained")
    panels: Any = figure.subplots(len(values), sharex=True)
    name, angles_deg = _axis(grid)
    for panel, (method, spectrum) in zip(panels, values.items(), strict=True):
        levels, unit = _levels(method, spectrum)
        label = f"{TITLES[method]} ({unit})"
        if min(grid.shape) > 1:
            surface = levels.reshape(grid.shape).T
            mesh = panel.pcolormesh(grid.azimuths_deg, grid.elevations_deg, surface, rasterized=True)
            figure.colorbar(mesh, label=label, pad=0.01)
            panel.set_ylabel("elevation (degrees)")
        else:
            panel.plot(angles_deg, levels)
            panel.set_ylabel(label)
            panel.margins(x=0, y=0.15)
            panel.grid(alpha=0.3)
        for i, source in enumerate(sources, 1):
            x = source.elevation_deg
            if name == "azimuth":
                x = (source.azimuth_deg - angles_deg[0] + 1e-6) % 360 + angles_deg[0]
            y = source.elevation_deg if min(grid.shape) > 1 else np.interp(x, angles_deg, levels)
            panel.scatter(x, y, s=130, facecolor="none", edgecolor="C3", clip_on=False, zorder=3)
            panel.annotate(str(i), (x, y), (8, 3), textcoords="offset points", color="C3", weight="bold")
    panels[-1].set_xlabel(f"{name} (degrees)")
    figure.savefig(path, dpi=100)


def _axis(grid: Grid) -> tuple[str, RealArray]:
    return ("azimuth", grid.azimuths_deg) if grid.shape[0] > 1 else ("elevation", grid.elevations_deg)


def _levels(method: str, values: RealArray) -> tuple[RealArray, str]:
    return (100 * values, "%") if method == "srp-phat" else (10 * np.log10(values / values.max()), "dB")
