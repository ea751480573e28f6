"""Run `rtbf run` for a set time under a stream of faults over loopback, and then audit it.

It passes if every sample is accounted for, every counter matches the faults that were injected, no output
is non-finite, memory stays within 5% after warm-up, and SIGTERM ends the daemon within 2 s. Recordings,
saved states and the health check must tell the truth too.
"""

import argparse
import json
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
import zmq

import rtbf
from rtbf.config.load import load_config
from rtbf.formats import native
from rtbf.simulator.scene import Scene
from rtbf.stream import Block

BLOCK = 2000
"""Not a whole number of frames, so that faults land within frames."""
MAX_MESSAGE_BYTES = 1 << 20
STALL_S = 1.0
FAULT_EVERY_S = 0.25
WARM_UP_SHARE = 0.2
PATIENCE_MS = 120_000
CONFIG = """
signal = {{ kind = "iq", sample_rate_hz = {rate_hz} }}
array = {{ layout = "ula", n_sensors = 8, spacing_wavelengths = 0.5 }}
beam = [{{ azimuth_deg = 20 }}]
sink = [{{ kind = "zmq", bind = "tcp://127.0.0.1:*", queue_bytes = 2e7 }}]
control = {{ bind = "ipc://{folder}/control", state_file = "state.json" }}
telemetry = {{ bind = "tcp://127.0.0.1:*" }}
monitor = {{ port = 0 }}

[source]
kind = "zmq"
connect = "{feed}"
max_message_bytes = {max_message_bytes}
stall_s = {stall_s}
"""


class Soak:
    """Each `fault_` method injects one fault, and notes what the daemon must make of it."""

    def __init__(self, folder, rate_hz, seed, stack):
        self.lost, self.counters, self.injected = Counter(), Counter(), Counter()
        self.checks = {}
        """Whether each claim held, each time that it was tested."""
        self._folder = folder
        self.n_sent = self.n_out = self.n_non_finite = 0
        self.random, self._rate_hz = random.Random(seed), rate_hz
        self._stack, self._context = stack, stack.enter_context(zmq.Context())
        self._context.linger, self._context.rcvtimeo = 0, PATIENCE_MS
        self._feed = self._socket(zmq.XPUB)
        self._feed.xpub_verbose = True
        self._feed.bind("tcp://127.0.0.1:*")
        config, self.log = folder / "soak.toml", folder / "log"
        settings = {"max_message_bytes": MAX_MESSAGE_BYTES, "stall_s": STALL_S, "rate_hz": rate_hz}
        config.write_text(CONFIG.format(folder=folder, feed=self._feed.last_endpoint.decode(), **settings))
        scene = Scene(load_config(load_config(config).to_dict() | {"source": {"kind": "simulator"}}))
        self._blocks = np.split(scene.samples(0, 64 * BLOCK), 64)

        command = [sys.executable, "-m", "rtbf", "run", config, "--log", "json"]
        self.process = stack.enter_context(
            subprocess.Popen(command, stderr=stack.enter_context(self.log.open("w")))
        )
        stack.callback(self.process.kill)
        self._client = rtbf.Client(f"ipc://{folder}/control", timeout_s=PATIENCE_MS / 1000)
        self._addresses = self._client.status()["addresses"]
        self._tap = self._subscriber(self._addresses["sinks"][0], "main/")
        self._sluggards = []
        self._wait_for_daemon()
        time.sleep(0.5)  # A PUB socket does not say when the tap's subscription has reached it.
        self._index, self._stream, self._due = 0, 0, time.monotonic()

    def flow(self, seconds):
        for _ in range(max(2, round(seconds * self._rate_hz / BLOCK))):
            self._send(self._next())

    def read(self, timeout_s):
        while self._tap.poll(max(0, round(1000 * timeout_s))):
            samples, timeout_s = native.decode(self._tap.recv_multipart()).samples, 0
            self.n_out += len(samples)
            self.n_non_finite += np.count_nonzero(~np.isfinite(samples))

    def catch_up(self):
        """Wait until the daemon has taken all that was sent, but not for ever: the audit tells."""
        deadline = time.monotonic() + 10
        while self._client.status()["samples"]["in"] < self.n_sent and time.monotonic() < deadline:
            self.read(0.01)

    def fault_gap(self):
        for _ in range(self.random.randint(1, 5)):
            self._lose("gap")

    def fault_repeat(self):
        frames = self._next()
        self._send(frames)
        self._send(frames)
        self.counters["repeated_messages"] += 1

    def fault_reordering(self):
        late = self._lose("gap")
        self._send(self._next())
        self._send(late)
        self.counters["late_messages"] += 1

    def fault_reused_index(self):
        self._send(self._next())
        other = Block(self._index - BLOCK, self._blocks[0] * 2, stream=str(self._stream))
        self._send(native.encode(b"array/", other))
        self.counters["repeated_messages"] += 1

    def fault_useless_feed(self):
        """Every block is refused, for longer than the daemon overlooks."""
        deadline = time.monotonic() + 10
        while (health := self._get("healthz")) != 503 and time.monotonic() < deadline:
            for _ in range(max(1, round(0.1 * self._rate_hz / BLOCK))):
                self._send(self._lose("wrong_type", self._blocks[0].real.copy()))
        self.flow(0.01)
        self.catch_up()
        self._check("/healthz failed while all was refused, and recovered", health > self._get("healthz"))

    def fault_malformed(self):
        topic, header, samples = self._lose("malformed")
        self._send(
            self.random.choice([[topic, header[:-3], samples], [topic, header, samples[1:]], [samples]])
        )
        self.counters["malformed_messages"] += 1

    def fault_wrong_shape(self):
        self._send(self._lose("wrong_shape", self._blocks[0][:, :5]))

    def fault_non_finite(self):
        samples = self._blocks[1].copy()
        samples[self.random.randrange(BLOCK), self.random.randrange(8)] = self.random.choice([np.nan, np.inf])
        self._send(self._next(samples))
        self.counters["non_finite_frames"] += 1

    def fault_restart(self):
        self._index, self._stream = 0, self._stream + 1
        self.counters["feed_restarts"] += 1

    def fault_stall(self):
        self.catch_up()
        while self._client.status()["feed"] != "stalled":
            self.read(0.1)
        self._due = time.monotonic()

    def fault_oversized_frame(self):
        self.catch_up()
        self._send([*self._lose("gap")[:2], bytes(MAX_MESSAGE_BYTES + 1)])
        self._wait_for_daemon()
        self.counters.update(["oversized_frames", "disconnects"])
        self._due = time.monotonic()

    def fault_idle_readers(self):
        """Replace the subscribers and the browser that never read."""
        for sluggard in self._sluggards:
            sluggard.close()
        place = urlsplit(self._addresses["monitor"])
        browser = self._stack.enter_context(socket.create_connection((place.hostname, place.port)))
        browser.sendall(b"GET /page/state HTTP/1.1\r\n")
        addresses = (self._addresses["sinks"][0], self._addresses["telemetry"])
        self._sluggards = [browser, *(self._subscriber(address, "", rcvhwm=1) for address in addresses)]

    def fault_commands(self):
        self._client.steer(self.random.uniform(15, 25))
        self._client.add_beam("extra", self.random.uniform(-60, 60))
        self.flow(0.05)
        getattr(self._client, self.random.choice(["reset", "freeze", "weights"]))()
        with suppress(rtbf.ControlError):
            self._client.steer(400, beam="main")
        self.counters["refused_commands"] += 1
        self._client.reload()
        self._client.resume()
        for page in ("metrics", "page/state"):
            self._check("the monitor answered", self._get(page) == 200)

    def fault_save_and_hang_up(self):
        azimuth_deg = self.random.uniform(-60, 60)
        self._client.add_beam("free")
        self._client.add_beam("own", target="distinct")
        self._client.lock(azimuth_deg=20)
        self._client.steer(azimuth_deg, beam="main")
        self.flow(0.05)
        state = json.loads(self._client.save().read_text())
        saved = state["steered"]["main"]["azimuth_deg"], len(state["added"]), len(state["locks"])
        self._check("the saved state had the steering, the beams and the lock", saved == (azimuth_deg, 2, 1))
        self._client.unlock()
        self.process.send_signal(signal.SIGHUP)
        while len(self._client.status()["beams"]) > 1:
            self.flow(0.02)

    def fault_constrained_beam(self):
        """The feed goes on while the beam is prepared."""

        def change():
            constraint = {"from_deg": -60, "to_deg": self.random.uniform(-50, -30), "attenuation_db": 25}
            self._client.add_beam("masked", 10, constraint=[constraint])
            self._client.steer(15, beam="masked")
            self._client.remove_beam("masked")

        with ThreadPoolExecutor(1) as executor:
            changed = executor.submit(change)
            while not changed.done():
                self.flow(0.02)
        changed.result()

    def fault_recording(self):
        path = self._folder / "take.sigmf-meta"
        n_samples = self._record(path, lambda: (self.flow(0.1), self._client.steer(21), self.flow(0.1)))
        whole = path.with_suffix(".sigmf-data").stat().st_size == n_samples * self._blocks[0][0].nbytes
        self._check("a recording had every sample, and the command", whole and '"steer"' in path.read_text())

    def fault_full_disk(self):
        """No file may grow much beyond the log's size, which a recording soon does."""
        daemon, n_bytes = psutil.Process(self.process.pid), self.log.stat().st_size + 200_000
        before = daemon.rlimit(psutil.RLIMIT_FSIZE)

        def fill():
            daemon.rlimit(psutil.RLIMIT_FSIZE, (n_bytes, before[1]))
            while self._client.status()["recording"]:
                self.flow(0.05)
            daemon.rlimit(psutil.RLIMIT_FSIZE, before)

        self._record(self._folder / "take.sigmf-meta", fill)
        self.counters["recording_failures"] += 1

    def _record(self, path, meanwhile):
        """Return how many samples were sent while it recorded."""
        for old in self._folder.glob("take.*"):
            old.unlink()
        self.catch_up()
        self._client.record(path)
        n_before = self.n_sent
        meanwhile()
        self.catch_up()
        self._client.stop_recording()
        return self.n_sent - n_before

    def _check(self, claim, holds):
        self.checks.setdefault(claim, []).append(holds)

    def _get(self, page):
        try:
            with build_opener(ProxyHandler({})).open(self._addresses["monitor"] + page) as reply:
                return reply.status
        except HTTPError as error:
            with error:
                return error.code

    def _next(self, samples=None):
        index, self._index, self.n_sent = self._index, self._index + BLOCK, self.n_sent + BLOCK
        samples = self._blocks[index // BLOCK % len(self._blocks)] if samples is None else samples
        return native.encode(b"array/", Block(index, samples, stream=str(self._stream)))

    def _lose(self, cause, samples=None):
        self.lost[cause] += BLOCK
        return self._next(samples)

    def _send(self, frames):
        self._due += BLOCK / self._rate_hz
        self.read(0)
        while (early_s := self._due - time.monotonic()) > 0.001:
            self.read(early_s)
        self._feed.send_multipart(frames)

    def _wait_for_daemon(self):
        while self._feed.recv()[0] != 1:
            pass

    def _socket(self, kind):
        return self._stack.enter_context(self._context.socket(kind))

    def _subscriber(self, address, topic, rcvhwm=1000):
        subscriber = self._socket(zmq.SUB)
        subscriber.rcvhwm = rcvhwm
        subscriber.subscribe(topic)
        subscriber.connect(address)
        return subscriber


def run(soak, seconds):
    """Inject every fault in turn, in an order that changes. Return the daemon's memory after warm-up."""
    faults, began, resident = [name for name in dir(Soak) if name.startswith("fault_")], time.monotonic(), []
    soak.flow(FAULT_EVERY_S)
    while time.monotonic() < began + seconds:
        for name in soak.random.sample(faults, len(faults)):
            getattr(soak, name)()
            soak.injected[name.removeprefix("fault_")] += 1
            soak.flow(FAULT_EVERY_S)
            if time.monotonic() > began + WARM_UP_SHARE * seconds:
                resident.append(psutil.Process(soak.process.pid).memory_info().rss / 1e6)
    soak.catch_up()
    return resident


def audit(soak, resident):
    """Stop the daemon, and yield whether each claim holds, and the claim."""
    began = time.monotonic()
    soak.process.send_signal(signal.SIGTERM)
    code, took_s = soak.process.wait(PATIENCE_MS / 1000), time.monotonic() - began
    soak.read(0.5)
    yield code == 0 and took_s < 2, f"SIGTERM ended it in {took_s:.2f} s, with exit {code}"
    last = json.loads(soak.log.read_text().splitlines()[-1])
    n_processed, lost = last["samples"]["processed"], last["samples"]["lost"]
    n_lost = sum(lost.values())
    yield (
        n_processed + n_lost == soak.n_sent,
        f"{soak.n_sent:,} samples: {n_processed:,} processed, {n_lost:,} lost",
    )
    yield soak.n_out == n_processed, f"{soak.n_out:,} samples came out"
    yield not soak.n_non_finite, f"{soak.n_non_finite} of them are not finite"
    for cause in sorted(lost | soak.lost):
        n = lost.get(cause, 0)
        yield n == soak.lost[cause], f"lost to {cause}: {n:,}, injected {soak.lost[cause]:,}"
    for name, n_injected in sorted(soak.counters.items()):
        n = last["counters"].get(name, 0)
        yield n == n_injected, f"{name}: {n}, injected {n_injected}"
    for claim, held in sorted(soak.checks.items()):
        yield all(held), f"{claim}: {sum(held)} times of {len(held)}"
    # A busy machine can stall this feed unasked.
    n_stalls = last["counters"].get("feed_stalls", 0)
    yield n_stalls >= soak.injected["stall"], f"feed_stalls: {n_stalls}, injected {soak.injected['stall']}"
    spread = max(resident) / min(resident) - 1
    medians = ", ".join(f"{np.median(part):.1f}" for part in np.array_split(resident, min(4, len(resident))))
    yield spread < 0.05, f"memory after warm-up stays within {spread:.1%}; by quarters, {medians} MB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--rate", type=float, default=250e3, help="samples a second, on each of 8 channels")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that no daemon is left behind.
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        soak = Soak(folder, arguments.rate, arguments.seed, stack)
        verdicts = list(audit(soak, run(soak, arguments.seconds)))
    print(f"{soak.injected.total()} faults of {len(soak.injected)} kinds in {arguments.seconds:g} s")
    for holds, claim in verdicts:
        print("ok  " if holds else "FAIL", claim)
    return 0 if all(holds for holds, _ in verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
