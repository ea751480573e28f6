"""A real daemon with a feed and a tap on real sockets, in this process or in one of its own."""

import json
import os
import subprocess
import sys
import threading
from concurrent.futures import Future

import numpy as np
import zmq
from zmq.utils.monitor import recv_monitor_message

import rtbf
from rtbf.config.load import load_config
from rtbf.counters import ROUTINE
from rtbf.daemon.service import Service
from tests.waiting import PATIENCE_S, wait_for

"""Long enough for a first compile on a loaded machine."""
FRAME = 256
IQ = {
    "signal": {"kind": "iq", "sample_rate_hz": 1e6, "frame_samples": FRAME},
    "array": {"layout": "ula", "n_sensors": 4, "spacing_wavelengths": 0.5},
    "beam": [{"name": "main", "azimuth_deg": 20}],
}
AUDIO = {
    "signal": {"kind": "audio", "sample_rate_hz": 16000, "frame_samples": FRAME},
    "array": {"layout": "ula", "n_sensors": 4, "spacing_m": 0.05},
    "beam": [{"name": "main", "azimuth_deg": 20}],
}


def scene(n_samples, kind="iq", n_channels=4):
    """A unit tone from 20 degrees, a 20 dB jammer from -25 and unit noise. For audio, the real part."""
    noise = np.random.default_rng(0).standard_normal((n_samples, n_channels + 1, 2)) @ [
        0.5**0.5,
        0.5**0.5 * 1j,
    ]
    target, jammer = np.exp(1j * np.pi * np.outer(np.sin(np.radians([20, -25])), np.arange(n_channels)))
    samples = tone(n_samples)[:, None] * target + 10 * noise[:, :1] * jammer + noise[:, 1:]
    return samples.astype(np.complex64) if kind == "iq" else (0.01 * samples.real).astype(np.float32)


def tone(n_samples):
    return np.exp(0.05j * np.arange(n_samples))


def reference(config, *runs):
    """What the library gives for runs of consecutive samples, with a gap between one run and the next."""
    beamformer = rtbf.Beamformer.from_config(config)
    return np.concatenate([part for run in runs for part in (beamformer.process(run), beamformer.flush())])


def message(index, samples, **header):
    header = {"v": 1, "index": index, "dtype": samples.dtype.name, "shape": samples.shape} | header
    return [b"array/", json.dumps(header).encode(), samples.tobytes()]


def toml(document):
    def written(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {written(item)}" for key, item in value.items()) + "}"
        return f"[{', '.join(map(written, value))}]" if isinstance(value, list) else json.dumps(value)

    return "".join(f"{key} = {written(value)}\n" for key, value in document.items())


class Feed:
    def __init__(self, socket):
        self.socket = socket

    def wait_for_reader(self):
        while self.socket.type == zmq.XPUB and self.socket.recv()[0] != 1:
            pass

    def send(self, samples, start=0, stop=None, size=FRAME, **header):
        """Send samples[start:stop] under their own indices."""
        samples = samples[:stop]
        for index in range(start, len(samples), size):
            self.socket.send_multipart(message(index, samples[index : index + size], **header))


class Tap:
    def __init__(self, socket):
        self.socket = socket
        self.messages = []

    def read(self, n_samples, beam="main"):
        """Wait until `n_samples` of a beam have come in all, and return their indices and values."""
        n_missing = n_samples - sum(len(values) for topic, _, values in self.messages if topic == f"{beam}/")
        while n_missing > 0:
            topic, header, payload = self.socket.recv_multipart()
            header = json.loads(header)
            values = np.frombuffer(payload, header["dtype"])
            assert header["shape"] == [len(values), 1]
            self.messages.append((topic.decode(), header, values))
            n_missing -= len(values) * (topic.decode() == f"{beam}/")
        ours = [(header["index"], values) for topic, header, values in self.messages if topic == f"{beam}/"]
        indices = np.concatenate([index + np.arange(len(values)) for index, values in ours])
        return indices, np.concatenate([values for _, values in ours])


class _Daemon:
    def wait_for(self, condition):
        """Return the first status that meets `condition`."""
        return wait_for(lambda: condition(status := self.client.status()) and status, "the daemon")

    def wait_for_input(self, n_samples):
        return self.wait_for(lambda status: status["samples"]["in"] >= n_samples)


class InThread(_Daemon):
    def __init__(self, path):
        self.service, self._ended = Service(load_config(path), path.stem, lambda: load_config(path)), Future()
        threading.Thread(target=self._run, daemon=True).start()
        wait_for(lambda: self.service.controls or (self._ended.done() and self._ended.result()))
        self.addresses = self.service.controls.status()["addresses"]

    @property
    def client(self):
        return rtbf.Client(self.addresses["control"], timeout_s=PATIENCE_S)

    def stop(self):
        """Stop, and return the last status."""
        self.service.stop.set()
        self._ended.result(PATIENCE_S)
        return self.service.controls.status()

    def wait_for_end(self):
        """Raise what ended it, for this caller alone."""
        ended, self.close = self._ended, self.service.stop.set
        ended.result(PATIENCE_S)

    close = stop

    def _run(self):
        try:
            self._ended.set_result(self.service.run())
        except Exception as error:
            self._ended.set_exception(error)


class InProcess(_Daemon):
    """`prelude` is Python that the process runs first, to inject a fault or to watch."""

    def __init__(self, arguments, log, prelude="", env=None):
        program = f"{prelude}\nimport sys, rtbf.cli.main\nsys.exit(rtbf.cli.main.main())"
        command = [sys.executable, "-c", program, "run", "--log", "json", *map(str, arguments)]
        env = {key: value for key, value in (os.environ | (env or {})).items() if value is not None}
        self._log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(command, stderr=file, env=env, cwd=log.parent)

    @property
    def log(self):
        return [json.loads(line) for line in self._log.read_text().split("\n")[:-1]]

    def logged(self, event):
        """Wait for the first line of the log with this event."""

        def line():
            has_ended = self.process.poll() is not None
            lines = [line for line in self.log if line.get("event") == event]
            assert lines or not has_ended, self._log.read_text()
            return lines

        return wait_for(line, event)[0]

    @property
    def addresses(self):
        return self.logged("ready")["addresses"]

    client = InThread.client

    def stop(self, number=15):
        self.process.send_signal(number)
        return self.process.wait(PATIENCE_S)

    def close(self):
        self.process.kill()
        self.process.wait()


class Rig:
    """Owns the sockets and daemons of one test. Daemons read the socket "in" and write to "out"."""

    def __init__(self, folder):
        self.folder = folder
        self._context, self._sockets, self._daemons = zmq.Context(), [], []

    def address(self, name):
        return f"ipc://{self.folder / name}"

    def socket(self, kind, **options):
        socket = self._context.socket(kind)
        socket.sndtimeo = socket.rcvtimeo = 1000 * PATIENCE_S
        socket.linger = 0
        for name, value in options.items():
            setattr(socket, name, value)
        self._sockets.append(socket)
        return socket

    def feed(self, kind=zmq.PUSH, connect=None, **options):
        socket = self.socket(kind, **options)
        socket.connect(connect) if connect else socket.bind(self.address("in"))
        return Feed(socket)

    def tap(self, kind=zmq.PULL, address=None, **options):
        socket = self.socket(kind, **options)
        socket.connect(address or self.address("out"))
        return Tap(socket)

    def subscriber(self, address, topic="", **options):
        """Return a tap once it is connected. Its subscription is then only just behind."""
        socket = self.socket(zmq.SUB, **options)
        socket.subscribe(topic)
        with socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
            socket.connect(address)
            assert monitor.poll(1000 * PATIENCE_S)
            recv_monitor_message(monitor)
            socket.disable_monitor()
        return Tap(socket)

    def write_config(self, config=IQ, name="daemon", source=None, sink=None, **tables):
        """`source` and `sink` amend the two lossless sockets; `config` may replace them."""
        lossless = {"kind": "zmq", "pattern": "pushpull"}
        sockets = {
            "source": lossless | {"connect": self.address("in"), "stall_s": PATIENCE_S} | (source or {}),
            "sink": [lossless | {"bind": self.address("out")} | (sink or {})],
        }
        path = self.folder / f"{name}.toml"
        path.write_text(toml(sockets | config | tables))
        return path

    def start(self, config=IQ, **options):
        self._daemons.append(InThread(self.write_config(config, **options)))
        return self._daemons[-1]

    def spawn(self, *arguments, **options):
        self._daemons.append(InProcess(arguments, self.folder / f"{len(self._daemons)}.log", **options))
        return self._daemons[-1]

    def close(self):
        try:
            for daemon in self._daemons:
                daemon.close()
        finally:
            self._context.destroy(linger=0)


def faults(status):
    """The counters, without those that move on a healthy stream."""
    healthy = ROUTINE.keys() - {"feed_resumptions", "overload_recoveries", "channel_recoveries"}
    return {name: n for name, n in status["counters"].items() if name not in healthy}
