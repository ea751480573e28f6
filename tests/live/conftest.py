import json
import os
import re
import signal
import subprocess
import tempfile
from contextlib import ExitStack

import pytest

from tests.cli.scenes import rtbf
from tests.virtual_card import VirtualCard
from tests.waiting import wait_for


class Daemon:
    """`rtbf run` in `folder`, with its log as JSON."""

    def __init__(self, command, folder, env, **options):
        self._log = folder / "log.json"
        with self._log.open("w") as log:
            self.process = subprocess.Popen(command, cwd=folder, env=env, stderr=log, **options)

    @property
    def log(self):
        # ALSA writes there too, a part of a line at a time.
        return [json.loads(line) for line in re.findall(r'(\{"v": .*\})\n', self._log.read_text())]

    def wait_until(self, condition):
        def holds():
            ended = self.process.poll() is not None
            result = condition()
            assert result or not ended, self._log.read_text()
            return result

        return wait_for(holds)

    def wait_for(self, event):
        return self.wait_until(lambda: [line for line in self.log if line.get("event") == event])[-1]

    def stop(self):
        """Return the last line of the log, which has the counters."""
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self._log.read_text()
        return self.wait_for("stopped")


@pytest.fixture
def start(rtbf_command, tmp_path):
    """start("--array ...") starts a daemon in tmp_path."""
    with ExitStack() as stack:

        def start(arguments, env=None, **options):
            command = [*rtbf_command, "run", "--log", "json", *arguments.split()]
            daemon = Daemon(command, tmp_path, env or os.environ | {"XDG_RUNTIME_DIR": runtime}, **options)
            stack.enter_context(daemon.process)
            stack.callback(daemon.process.kill)
            return daemon

        runtime = stack.enter_context(tempfile.TemporaryDirectory())
        yield start


@pytest.fixture
def replay(tmp_path, monkeypatch):
    """replay("in.wav ...") runs the command in tmp_path."""
    monkeypatch.chdir(tmp_path)

    def replay(arguments):
        assert rtbf("replay", *arguments.split()) == 0

    return replay


@pytest.fixture
def card(require):
    require("libportaudio2", "pulseaudio")
    with VirtualCard() as card:
        yield card
