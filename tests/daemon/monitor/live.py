"""A real daemon with its monitor on loopback."""

import http.client
import json
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

from rtbf import Client, ControlError
from tests.waiting import wait_for

MARKUP = '<img src=x onerror="document.title=1">\\'


class Live:
    def __init__(self, process, client):
        self.process, self.client = process, client
        self.addresses = wait_for(self._status_once_ready, 300)["addresses"]
        self.url = self.addresses["monitor"]
        self.port = urlsplit(self.url).port

    def _status_once_ready(self):
        assert self.process is None or self.process.poll() is None, "the daemon ended"
        try:
            return self.client.status()
        except ControlError:
            return None

    def ask(self, path, body=None, **headers):
        """Return the status code and the text of the reply to a GET, or with `body` to a POST."""
        code, reply = self._exchange(path, body, headers)
        return code, reply.decode()

    def listen(self, column, start=None, **headers):
        body = json.dumps({"of": column, "from": start})
        return self._exchange("/page/sound", body, {"Origin": self.url.rstrip("/")} | headers)

    def _exchange(self, path, body, headers):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request("GET" if body is None else "POST", path, body, headers)
            reply = connection.getresponse()
            return reply.status, reply.read()

    def act(self, command, **headers):
        return self.ask("/page/command", json.dumps(command), **{"Origin": self.url.rstrip("/")} | headers)

    def metrics(self):
        """Return {(name, *label values): value}."""
        families = text_string_to_metric_families(self.ask("/metrics")[1])
        return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}

    def azimuths_deg(self):
        return [beam["azimuth_deg"] for beam in self.client.status()["beams"]]


@contextmanager
def running(tables, monitor=""):
    # pytest's own folders can be too long for an ipc address.
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "daemon.toml")
        sink = "" if "[[sink]]" in tables else '[[sink]]\nkind = "zmq"\nbind = "ipc://beams"\n'
        config.write_text(
            f'{tables}\n{sink}[control]\nbind = "ipc://control"\n[monitor]\nport = 0\n{monitor}'
        )
        with subprocess.Popen([sys.executable, "-m", "rtbf", "run", config]) as process:
            try:
                yield Live(process, Client(f"ipc://{folder}/control"))
            finally:
                process.kill()
