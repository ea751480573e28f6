"""List the sound cards, by the names that --device and the configuration take."""

import argparse

from rich.console import Console
from rich.table import Table
from rich.text import Text

from rtbf.array.presets import PRESETS
from rtbf.portaudio import list_devices


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--presets", action="store_true", help="list the arrays that --array knows instead")


def run(arguments: argparse.Namespace) -> int:
    table = _presets() if arguments.presets else _cards()
    # A name that is wrapped or cut cannot be copied.
    Console(width=200).print(table if table.row_count else "no sound card was found")
    return 0


def _cards() -> Table:
    table = Table("name", "host", "inputs", "outputs", "default rate", "default", box=None, pad_edge=False)
    for device in list_devices():
        counts = map(str, device.n_channels.values())
        rate = f"{device.default_rate_hz:g} Hz"
        table.add_row(Text(device.name), Text(device.host), *counts, rate, ", ".join(device.default_for))
    return table


def _presets() -> Table:
    table = Table("preset", "sensors on channels", "playback", "rate", "array", box=None, pad_edge=False)
    for name, preset in PRESETS.items():
        channels = f"{preset.channels[0]}-{preset.channels[-1]} of {preset.n_channels}"
        rate = f"{preset.sample_rate_hz:g} Hz" if preset.sample_rate_hz else ""
        table.add_row(name, channels, ", ".join(map(str, preset.playback)), rate, preset.title)
    return table
