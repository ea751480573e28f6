"""See it work, with no hardware: a simulated meeting, and a simulated radio scene through the daemon.

The meeting's beam is given no direction. The radio beams point three degrees off the target, a jammer
moves, and the channels have small errors.
"""

import argparse
import logging
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtbf import Client, ControlError
from rtbf.cli.demo_meeting import show_meeting
from rtbf.cli.figures import check_picture_path, draw_demo
from rtbf.cli.progress import progress_bar
from rtbf.config.load import load_config
from rtbf.config.model import Config
from rtbf.config.sockets import ZmqSourceConfig
from rtbf.errors import InputError, RunError
from rtbf.events import Events
from rtbf.formats import native
from rtbf.simulator.scene import Scene
from rtbf.simulator.score import Scores, score
from rtbf.transport.receiver import Receiver
from rtbf.types import ComplexArray

_SCENE = Path(__file__).with_suffix(".toml")
_SOCKETS = """
[source]
kind = "zmq"
bind = "tcp://127.0.0.1:*"
pattern = "pushpull"

[[sink]]
kind = "zmq"
bind = "tcp://127.0.0.1:*"

[control]
bind = "ipc://control"
"""
_WINDOW_S = 0.2
_POLL_S = 0.1
_STOP_S = 5.0


@dataclass(frozen=True)
class _Child:
    name: str
    process: subprocess.Popen[bytes]
    log: Path

    def check(self) -> None:
        if (code := self.process.poll()) is not None:
            raise RunError(
                f"{self.name} ended with code {code}:\n{self.log.read_text(errors='replace').strip()}"
            )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("rtbf-demo.png"),
        metavar="FILE",
        help="the picture to save, beside which go the WAV files",
    )
    add("--duration", type=float, default=10.0, metavar="S", help="of signal to score; 10 by default")
    add(
        "--monitor",
        type=int,
        nargs="?",
        const=8750,
        metavar="PORT",
        help="also serve the live page, on port 8750 by default, and go on until interrupted",
    )


def run(arguments: argparse.Namespace) -> int:
    if not 1 <= arguments.duration <= 120:
        raise InputError(f"--duration {arguments.duration:g}: must be 1 to 120 seconds")
    if not 0 <= (arguments.monitor or 0) <= 65535:
        raise InputError(f"--monitor {arguments.monitor}: must be a port, or 0 for any free one")
    check_picture_path(arguments.output)
    logging.getLogger("rtbf").setLevel(logging.WARNING)
    print("The first start takes longest, as it compiles the kernels.", flush=True)
    show_meeting(arguments.output)
    config = load_config(_SCENE)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtbf-")))
        print("\nStarting the daemon for the radio scene.", flush=True)
        daemon = stack.enter_context(
            _start("the daemon", folder, "run", _configure(folder, arguments.monitor))
        )
        scene = Scene(config)
        client = Client(f"ipc://{folder}/control")
        addresses = _wait_until_ready(client.address, daemon)["addresses"]
        feed, out = addresses["source"], addresses["sinks"][0]
        print(
            f"simulator -> {feed} -> daemon -> {out} -> score", _describe(config, scene), sep="\n", flush=True
        )
        if arguments.monitor is not None:
            print(f"\nThe live page is at {addresses['monitor']}", flush=True)
        with closing(Receiver(ZmqSourceConfig(kind="zmq", connect=out), Events())) as receiver:
            flags = ("--connect", feed, "--pattern", "pushpull")
            children = [
                daemon,
                stack.enter_context(_start("the simulator", folder, "simulate", _SCENE, *flags)),
            ]
            beams, latencies_s = _listen(receiver, config, scene, arguments.duration, children)
        weights, status = client.weights(), client.status()
        if arguments.monitor is None:
            stack.close()
        scores = score(scene, [beam.name for beam in config.beam], beams, _window_samples(scene))
        _report(scores, beams, latencies_s, status)
        draw_demo(scene, beams.shape[1], weights, scores, arguments.output)
        print(f"Picture     {arguments.output}", flush=True)
        if arguments.monitor is not None:
            print(f"\nStill running at {addresses['monitor']}; stop with Ctrl-C.", flush=True)
            with suppress(KeyboardInterrupt):
                _keep_running(children)
    return 0


def _configure(folder: Path, monitor_port: int | None) -> Path:
    path = folder / "daemon.toml"
    monitor = "" if monitor_port is None else f"[monitor]\nport = {monitor_port}\n"
    path.write_text(_SCENE.read_text().partition("[source]")[0] + _SOCKETS + monitor)
    return path


@contextmanager
def _start(name: str, folder: Path, command: str, *arguments: str | Path) -> Iterator[_Child]:
    log = folder / f"{command}.log"
    with log.open("wb") as file:
        process = subprocess.Popen(
            [sys.executable, "-m", "rtbf", command, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
        )
    try:
        yield _Child(name, process, log)
    finally:
        process.terminate()
        try:
            process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _wait_until_ready(address: str, daemon: _Child) -> dict[str, Any]:
    while True:
        daemon.check()
        with suppress(ControlError):
            return Client(address, timeout_s=1.0).status()


def _keep_running(children: list[_Child]) -> None:
    while True:
        time.sleep(_POLL_S)
        for child in children:
            child.check()


def _window_samples(scene: Scene) -> int:
    return round(_WINDOW_S * scene.medium.sample_rate_hz)


def _listen(
    receiver: Receiver, config: Config, scene: Scene, duration_s: float, children: list[_Child]
) -> tuple[ComplexArray, list[float]]:
    """Return (n_beams, n_samples), with NaN for what never came, and each message's latency."""
    rows = {f"{beam.name}/".encode(): row for row, beam in enumerate(config.beam)}
    n_samples = round(duration_s / _WINDOW_S) * _window_samples(scene)
    beams = np.full((len(rows), n_samples), np.nan, np.complex64)
    ends, latencies_s = [0] * len(rows), []
    with progress_bar("Listening", beams.size) as advance:
        while min(ends) < n_samples:
            if (frames := receiver.receive(_POLL_S)) is None:
                for child in children:
                    child.check()
                continue
            block, row = native.decode(frames), rows[bytes(frames[0])]
            age_s = (time.time_ns() - (block.time_ns or 0)) / 1e9
            latencies_s.append(age_s - len(block.samples) / scene.medium.sample_rate_hz)
            place = beams[row, block.index : block.end]
            place[:], ends[row] = block.samples[: len(place), 0], block.end
            advance(len(place))
    return beams, latencies_s


def _describe(config: Config, scene: Scene) -> str:
    target, jammer, burst = (emitter.config for emitter in scene.emitters)
    return (
        f"\n{config.array.n_sensors} antennas in a line. The beams point at {config.beam[0].azimuth_deg:g} "
        f"degrees, but the target ({target.snr_db:g} dB) is at {target.azimuth_deg:g}.\n"
        f"A jammer ({jammer.snr_db:g} dB) moves from {jammer.azimuth_deg:g} degrees, and a burst "
        f"({burst.snr_db:g} dB) starts at {burst.azimuth_deg:g} after {burst.start_s:g} s."
    )


def _report(scores: Scores, beams: ComplexArray, latencies_s: list[float], status: dict[str, Any]) -> None:
    print(f"\n{'SINR (dB)':<16}{'median':>8}{f'worst {_WINDOW_S:g} s':>14}")
    for name, sinr_db in (
        ("optimum", scores.optimal_db),
        *scores.beams_db.items(),
        ("one antenna", scores.sensor_db),
    ):
        print(f"  {name:<14}{np.nanmedian(sinr_db):8.1f}{np.nanmin(sinr_db):14.1f}")
    n_lost = np.isnan(beams).any(axis=0).sum()
    p50_ms, p99_ms = 1e3 * np.percentile(latencies_s, [50, 99])
    print(
        f"\nThroughput  {status['sample_rate_hz']:,.0f} samples/s on {len(status['channels'])} channels into "
        f"{len(beams)} beams, {n_lost} lost; the daemon was {status['load']:.0%} busy",
        f"Latency     {p50_ms:.1f} ms (p99 {p99_ms:.1f} ms) from a frame's last sample to its beams' arrival",
        sep="\n",
    )
