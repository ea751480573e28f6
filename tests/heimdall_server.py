"""A stand-in for the data port of Heimdall v1, on loopback."""

import select
import socket
import threading
from collections import deque

HANG_UP = None


class HeimdallServer:
    """Sends each item of a script in answer to one request, to one client at a time.

    The script may be added to meanwhile.

    Like the firmware's, it compares one whole read with the word it expects, and hangs up on any
    other. It is stricter in also refusing a request that comes while a frame is still being sent.
    Leaving the context asserts that no client broke these rules.
    """

    def __init__(self, script, listening=True):
        self.script = deque(script)
        self.n_cut_off = 0
        self._violations = []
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
        while self._wait_for(client) and (request := client.recv(1024)) not in (b"", b"q"):
            if request != expected:
                return self._violations.append(request)
            expected = b"IQDownload"
            while not self.script:
                if self._stopping.is_set() or select.select([client], [], [], 0.02)[0]:
                    return None
            frame = self.script.popleft()
            client.sendall(frame[:-1])
            if select.select([client], [], [], 0)[0] and client.recv(1024, socket.MSG_PEEK):
                return self._violations.append("a request came early")
            client.sendall(frame[-1:])
            if self.script and self.script[0] is HANG_UP:
                return self.script.popleft()
        return None
