"""Measure `rtbf run` over loopback TCP: its highest rate beside a bare relay, its latency and its CPU use.

A rate is held if every sample comes out, the output is never over 0.25 s behind, and the daemon sheds no
load. The relay is libzmq's own proxy, and each has about a gigabyte of queue. This process feeds and
reads, so it competes for the same cores.
"""

import argparse
import json
import math
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import zmq

import rtbf
from rtbf.config.load import load_config
from rtbf.dsp.setup import make_setup
from rtbf.simulator.scene import Scene
from rtbf.simulator.voice import speak

ANY_PORT = "tcp://127.0.0.1:*"
MOST_BEHIND_S = 0.25
WARM_UP_S = 1.0
N_DISTINCT_SAMPLES = 1 << 18
TALKERS = ((30, 110), (120, 215), (-150, 155), (-60, 185))
"""The azimuth in degrees, and the pitch in Hz."""
RELAY = """
import sys, zmq
context, pattern = zmq.Context(), sys.argv[1]
into, out = map(context.socket, (zmq.SUB, zmq.PUB) if pattern == "pubsub" else (zmq.PULL, zmq.PUSH))
if pattern == "pubsub":
    into.subscribe("")
into.connect(sys.argv[2])
out.bind(sys.argv[3])
print(out.last_endpoint.decode(), flush=True)
zmq.proxy(into, out)
"""
CONFIG = """
signal = {{ {signal} }}
array = {{ {array} }}
beam = [{beams}]
source = {{ kind = "zmq", pattern = "{pattern}", connect = "{feed}", queue_bytes = 1e9 }}
sink = [{{ kind = "zmq", pattern = "{pattern}", bind = "{sink}" }}]
control = {{ bind = "ipc://{folder}/control" }}
"""


@dataclass
class Feed:
    """A target, a jammer and noise from the simulator, made ahead and sent over and over."""

    signal: str
    array: str
    message_samples: int | None = None
    """By default a hop."""
    beams: str = "{ azimuth_deg = 20 }"

    def __post_init__(self):
        with tempfile.TemporaryDirectory() as folder:
            self._config = load_config(self.write_config(folder))
        self.setup = make_setup(self._config)
        self.message_samples = self.message_samples or self.setup.hop_samples

    def write_config(self, folder, pattern="pubsub", feed="ipc://unused"):
        path = Path(folder, "bench.toml")
        path.write_text(CONFIG.format(folder=folder, pattern=pattern, feed=feed, sink=ANY_PORT, **vars(self)))
        return path

    def payloads(self):
        config = self._config.to_dict() | {"source": {"kind": "simulator"}}
        n_messages = max(N_DISTINCT_SAMPLES // self.message_samples, 2)
        samples = Scene(load_config(config)).samples(0, n_messages * self.message_samples)
        return np.split(np.ascontiguousarray(samples), n_messages)


class Meeting(Feed):
    """Four voices, each with eight reflections. Two talk at any time, in a round of eight seconds."""

    def payloads(self):
        rng, array, rate_hz = np.random.default_rng(0), self.setup.array, round(self.setup.sample_rate_hz)
        n_messages = 8 * rate_hz // self.message_samples
        n = n_messages * self.message_samples
        frequencies_hz = np.fft.rfftfreq(rate_hz // 10, 1 / rate_hz)
        spectra = np.zeros((n // 2 + 1, array.n_sensors), complex)
        for i, (azimuth_deg, pitch_hz) in enumerate(TALKERS):
            voice = np.zeros(n)
            voice[: 4 * rate_hz] = 0.03 * speak(4.0, pitch_hz, rate_hz, rng)
            reflections = rng.uniform([0.05, 0.009, -180, -30], [0.3, 0.065, 180, 60], (8, 4))
            response = sum(
                gain
                * np.exp(-2j * np.pi * frequencies_hz * delay_s)
                * array.steering(frequencies_hz, *place).T
                for gain, delay_s, *place in [(1.0, 0.005, azimuth_deg, 15.0), *reflections]
            )
            spectra += (np.fft.rfft(np.fft.irfft(response), n) * np.fft.rfft(np.roll(voice, i * n // 4))).T
        samples = np.fft.irfft(spectra, n, axis=0) + 5e-4 * rng.standard_normal((n, array.n_sensors))
        return np.split(np.ascontiguousarray(samples, np.float32), n_messages)


class Link:
    """Sends messages into a process, and times their return."""

    def __init__(self, feed, payloads, sender, receiver, process, client):
        self._feed, self._payloads, self._sender, self._receiver = feed, payloads, sender, receiver
        self._process, self._client = psutil.Process(process.pid), client
        self._lag = feed.setup.lag_samples if client else 0
        self._last_topic = f"{feed.setup.beams[-1].name}/".encode()
        shape, dtype = list(payloads[0].shape), payloads[0].dtype.name
        self._header = f'{{"v": 1, "index": %d, "dtype": "{dtype}", "shape": {shape}}}'.encode()
        self._sent_at, self._end, self._has_gap = [], None, False
        self.latencies_s = []
        # Subscribers miss the first messages, so the stream is started before anything counts.
        while self._end is None or self._n_in_flight:
            self._send()
            while self._receive(0.05):
                pass
        self._has_gap = False

    def capacity(self):
        """Return the best rate that a lossless link reaches in any second with work always waiting."""
        rates_hz = []
        for _ in range(6):
            began, end = time.monotonic(), self._end
            while time.monotonic() - began < 1:
                while self._n_in_flight < 32:
                    self._send()
                self._receive(1.0)
            rates_hz.append((self._end - end) / (time.monotonic() - began))
        return max(rates_hz)

    def hold(self, rate_hz, seconds):
        """Send at a steady rate. Return the share of one core that it took, or None if it was not held."""
        interval_s, first, began = self._feed.message_samples / rate_hz, len(self._sent_at), time.monotonic()
        n_messages, cpu_s, check_due = round(seconds / interval_s), self._cpu_s(), began + 1
        self.latencies_s = []
        while (n_sent := len(self._sent_at) - first) < n_messages or self._n_in_flight:
            now = time.monotonic()
            if self._has_gap or now - began - (n_sent - self._n_in_flight) * interval_s > MOST_BEHIND_S:
                return None
            if now > check_due:
                check_due = now + 2
                if self._has_shed_load():
                    return None
            if n_sent < n_messages and now >= began + n_sent * interval_s:
                self._send()
                self._receive(0)
            else:
                self._receive(max(began + n_sent * interval_s - now, 0.001))
        return None if self._has_shed_load() else (self._cpu_s() - cpu_s) / (time.monotonic() - began)

    def n_beams_with_a_source(self):
        return sum(beam["source"] is not None for beam in self._client.status()["beams"])

    @property
    def _n_in_flight(self):
        return len(self._sent_at) - (self._end + self._lag) // self._feed.message_samples

    def _cpu_s(self):
        return sum(self._process.cpu_times()[:2])

    def _has_shed_load(self):
        return self._client is not None and "overloads" in self._client.status()["counters"]

    def _send(self):
        n = len(self._sent_at)
        self._sent_at.append(time.perf_counter())
        self._sender.send(b"array/", zmq.SNDMORE)
        self._sender.send(self._header % (n * self._feed.message_samples), zmq.SNDMORE)
        self._sender.send(self._payloads[n % len(self._payloads)], copy=False)

    def _receive(self, timeout_s):
        """Take all the output that has come, and return whether there was any."""
        receiver, is_any = self._receiver, False
        while receiver.poll(0 if is_any else math.ceil(1000 * timeout_s)):
            topic, header, _ = receiver.recv(), json.loads(receiver.recv()), receiver.recv(copy=False)
            if self._client and topic != self._last_topic:
                continue
            self._has_gap |= header["index"] != self._end
            self._end, is_any = header["index"] + header["shape"][0], True
            n_messages, rest = divmod(self._end + self._lag, self._feed.message_samples)
            if not rest:
                self.latencies_s.append(time.perf_counter() - self._sent_at[n_messages - 1])
        return is_any


@contextmanager
def link_through(what, feed, payloads, pattern="pubsub"):
    """Start a fresh "relay" or "daemon"."""
    kinds = (zmq.PUB, zmq.SUB) if pattern == "pubsub" else (zmq.PUSH, zmq.PULL)
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        context.linger = 0
        with context.socket(kinds[0]) as sender, context.socket(kinds[1]) as receiver:
            sender.bind(ANY_PORT)
            address, log = sender.last_endpoint.decode(), Path(folder, "log")
            command = ["-c", RELAY, pattern, address, ANY_PORT]
            if what == "daemon":
                command = ["-m", "rtbf", "run", feed.write_config(folder, pattern, address)]
            with log.open("w") as file:
                process = subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE, stderr=file)
            try:
                client = rtbf.Client(f"ipc://{folder}/control", timeout_s=120) if what == "daemon" else None
                out = (
                    client.status()["addresses"]["sinks"][0] if client else process.stdout.readline().strip()
                )
                if pattern == "pubsub":
                    receiver.subscribe("")
                receiver.connect(out if client else out.decode())
                yield Link(feed, payloads, sender, receiver, process, client)
            except rtbf.ControlError as error:
                sys.exit(f"{error}\n{log.read_text()}")
            finally:
                process.kill()
                process.communicate()


def highest_rate(what, feed, payloads, seconds):
    """Step down from the flat-out rate until one holds. Return it, or NaN if the time for that runs out."""
    deadline = time.monotonic() + 2.5 * seconds + 20
    with link_through(what, feed, payloads, "pushpull") as link:
        flat_out_hz = link.capacity()
    print(f"  {what:<7}{flat_out_hz / 1e6:7.1f} MS/s flat out", flush=True)
    rate_hz = 0.95 * flat_out_hz
    while time.monotonic() + seconds < deadline:
        with link_through(what, feed, payloads) as link:
            link.hold(rate_hz / 2, WARM_UP_S / 2)
            began = time.monotonic()
            is_held = link.hold(rate_hz, seconds) is not None
        lasted_s = time.monotonic() - began
        print(
            f"  {what:<7}{rate_hz / 1e6:7.1f} MS/s {'held for' if is_held else 'failed at'} {lasted_s:.0f} s",
            flush=True,
        )
        if is_held:
            return rate_hz
        # Once another late failure would leave no time to try again, the steps get longer.
        rate_hz *= 0.92 if time.monotonic() + 2 * seconds < deadline else 0.8
    print(f"  {what:<7}no rate was held in the time allowed; is the machine busy?")
    return math.nan


def report_steady(title, feed, seconds, warm_up_s=WARM_UP_S):
    rate_hz = feed.setup.sample_rate_hz
    with link_through("daemon", feed, feed.payloads()) as link:
        link.hold(rate_hz, warm_up_s)
        share = link.hold(rate_hz, seconds)
        # Beams that have found nobody cost little, and would prove nothing.
        n_busy = link.n_beams_with_a_source()
    if isinstance(feed, Meeting):
        title += f" ({n_busy} with a source)"
        share = share if n_busy == len(TALKERS) else None
    if share is None:
        print(f"{title}: not held")
    else:
        p50, p99 = 1e3 * np.percentile(link.latencies_s, [50, 99])
        print(f"{title}: {share:.1%} of one core; latency p50 {p50:.2f} ms, p99 {p99:.2f} ms", flush=True)
    return share is not None


def report_highest(radio, seconds):
    """Return the ratio of the daemon's highest rate to the relay's."""
    sizes = f"frames of {radio.setup.frame_samples}, messages of {radio.message_samples}"
    print(f"5 sensors, one beam, default tuning, {sizes}")
    payloads = radio.payloads()
    relay_hz, daemon_hz = (highest_rate(what, radio, payloads, seconds) for what in ("relay", "daemon"))
    print(
        f"highest rate held for {seconds:g} s: daemon {daemon_hz / 1e6:.1f} MS/s, "
        f"relay {relay_hz / 1e6:.1f} MS/s, ratio {daemon_hz / relay_hz:.2f}"
    )
    return daemon_hz / relay_hz


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="for which a rate must be held")
    parser.add_argument("--frame", type=int, default=4096, help="iq samples a weight refresh")
    parser.add_argument("--message", type=int, default=16384, help="iq samples a message; whole frames")
    parser.add_argument("--steady", action="store_true", help="skip the search for the highest rate")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that no daemon is left behind.
    if arguments.message % arguments.frame:
        parser.error("--message must be a multiple of --frame")
    seconds = arguments.seconds
    radio = Feed(
        f'kind = "iq", sample_rate_hz = 2.4e6, carrier_hz = 433e6, frame_samples = {arguments.frame}',
        'preset = "kraken-circle", spacing_m = 0.3',
        arguments.message,
    )
    microphones = 'kind = "audio", sample_rate_hz = 48e3', 'preset = "minidsp-uma-16"'
    meeting = Meeting(*microphones, beams=", ".join(['{ target = "distinct" }'] * len(TALKERS)))
    held = [
        arguments.steady or report_highest(radio, seconds) >= 0.5,
        report_steady("5 antennas at 2.4 MS/s", radio, seconds / 3),
        report_steady("16 microphones at 48 kHz", Feed(*microphones), seconds / 3),
        report_steady("16 microphones at 48 kHz, four distinct beams", meeting, seconds * 8 / 15, 8.0),
    ]
    return 0 if all(held) else 1


if __name__ == "__main__":
    sys.exit(main())
