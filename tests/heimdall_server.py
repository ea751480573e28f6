"""Stand-ins for the data ports of Heimdall v1 and v2, on loopback."""

import select
import socket
import struct
import threading
from collections import deque

import numpy as np

from tests.recordings import heimdall_frame

HANG_UP = None
STALE = np.full((64, 5), 9, np.complex64)


class Chain:
    """Makes v1's frames as its chain does: data takes several of the ADC's buffers, and the others one."""

    def __init__(self, buffer_samples=262_144, decimation=1):
        self.buffer_samples, self._decimation = buffer_samples, decimation
        self._counter, self.n_adc_samples = 0, 0

    def data(self, samples, **fields):
        self.n_adc_samples += len(samples) * self._decimation
        return self._frame(samples, rate_hz=2_400_000 // self._decimation, **fields)

    def calibration(self, n_frames, n_dummies=5):
        """The noise source is switched on and off, with dummy frames each time."""
        # The data that had gathered towards the next frame is thrown away.
        self.n_adc_samples += self.buffer_samples + -self.n_adc_samples % self.buffer_samples
        dummy, noise = (STALE[:0], {"frame_type": 1}), (STALE, {"frame_type": 3, "noise": 1})
        frames = []
        for samples, fields in n_dummies * [dummy] + n_frames * [noise] + n_dummies * [dummy]:
            self.n_adc_samples += self.buffer_samples
            frames.append(self._frame(samples, **fields))
        return frames

    def _frame(self, samples, **fields):
        frame = bytearray(heimdall_frame(samples, self._counter, **fields))
        end_ms = 1_700_000_000_000 + round(self.n_adc_samples / 2400)
        struct.pack_into("<QI", frame, 72, end_ms, (self.n_adc_samples - 1) // self.buffer_samples)
        self._counter += 1
        return bytes(frame)


def v2_packet(samples, carrier_hz=433.92e6, state=4, noise=0, retuning=0, zero=128, full_scale=127):
    n_samples, n_channels = samples.shape
    header = b"MCHQ" + struct.pack(">7I", n_channels, n_samples, state, noise, 0, 0, retuning)
    tuners = np.column_stack(np.broadcast_arrays(carrier_hz, np.full(n_channels, 49.6))).astype("<f4")
    values = np.ascontiguousarray(samples.T, np.complex64).view(np.float32)
    return header + tuners.tobytes() + np.rint(values * full_scale + zero).clip(0, 255).astype("u1").tobytes()


class HeimdallServer:
    """v1: sends each item of a script in answer to one request, to one client at a time.

    The script may be added to meanwhile. Each connection first gets two stale frames, which follow
    the last that any client took, or else are from long before the script.

    Like the firmware's, it compares one whole read with the word it expects, and hangs up on any
    other. It is stricter in also refusing a request that comes while a frame is still being sent.
    Leaving the context asserts that no client broke these rules.
    """

    def __init__(self, script, listening=True):
        self.script = deque(script)
        self.n_cut_off = 0
        self._violations = []
        self._counter = 2**32 - 60
        self._stopping = threading.Event()
        self._socket = socket.socket()
        self._socket.bind(("127.0.0.1", 0))
        self.port = self._socket.getsockname()[1]
        self._thread = threading.Thread(target=self._accept, daemon=True)
        if listening:
            self.listen()

    def listen(self):
        if self._thread.ident is None:
            self._socket.listen(1)
            self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._stopping.set()
        if self._thread.ident is not None:
            self._thread.join(10)
        self._socket.close()
        assert not self._violations

    def _wait_for(self, readable):
        while not self._stopping.is_set():
            if select.select([readable], [], [], 0.02)[0]:
                return True
        return False

    def _accept(self):
        while self._wait_for(self._socket):
            with self._socket.accept()[0] as client:
                try:
                    self._serve(client)
                except ConnectionError:
                    self.n_cut_off += 1

    def _serve(self, client):
        expected = b"streaming"
        stale = [heimdall_frame(STALE, (self._counter + k) % 2**32) for k in (2, 1)]
        while self._wait_for(client) and (request := client.recv(1024)) not in (b"", b"q"):
            if request != expected:
                return self._violations.append(request)
            expected = b"IQDownload"
            while not (stale or self.script):
                if self._stopping.is_set() or select.select([client], [], [], 0.02)[0]:
                    return None
            if stale:
                client.sendall(stale.pop())
                continue
            frame = self.script.popleft()
            if len(frame) >= 88:
                (self._counter,) = struct.unpack_from("<I", frame, 84)
            client.sendall(frame[:-1])
            if select.select([client], [], [], 0)[0] and client.recv(1024, socket.MSG_PEEK):
                return self._violations.append("a request came early")
            client.sendall(frame[-1:])
            if self.script and self.script[0] is HANG_UP:
                return self.script.popleft()
        return None


class HeimdallV2Server(HeimdallServer):
    """Pushes its script to whoever connects, and never reads."""

    def _serve(self, client):
        while not self._stopping.wait(0 if self.script else 0.02):
            if self.script:
                if (packet := self.script.popleft()) is HANG_UP:
                    return
                client.sendall(packet)
