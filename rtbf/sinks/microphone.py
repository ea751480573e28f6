"""A beam as a microphone of PulseAudio or PipeWire, whose `module-pipe-source` reads it from a FIFO."""

import array
import fcntl
import logging
import os
import re
import shutil
import subprocess
import tempfile
import termios
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from rtbf.config.devices import VirtualMicrophoneConfig
from rtbf.errors import ConfigError, RunError
from rtbf.events import Events
from rtbf.formats.layout import Encoding, count_clipping
from rtbf.sinks.columns import FixedColumns
from rtbf.stream import Block, StreamInfo

_LOG = logging.getLogger("rtbf")
_ENCODING = Encoding.from_name("ri32_le")
_BACKLOG_S = 0.15
_PIPE_BYTES = 1 << 20
"""Room for the long blocks of some feeds, where the system allows it."""
_RETRY_S = 1.0
_PATIENCE_S = 10.0
_PREFIX = "rtbf-microphone-"
# Its input ends when rtbf does, however that comes about, and the microphone then goes too.
_UNDERTAKER = 'trap "" INT TERM HUP; read -r _; pactl unload-module "$1"; rm -rf "$2"'


class VirtualMicrophone:
    """`write` never waits for the sound server. If that goes, the microphone returns when it does."""

    def __init__(self, config: VirtualMicrophoneConfig, info: StreamInfo, events: Events) -> None:
        if info.kind == "iq" or info.sample_rate_hz is None:
            raise ConfigError(
                'sink.kind = "virtual-microphone": needs signal.kind = "audio" and signal.sample_rate_hz'
            )
        self._config, self._rate_hz, self._events = config, round(info.sample_rate_hz), events
        self._name = f'the microphone "{config.name}"'
        self._columns = FixedColumns([config.beam] if config.beam else None, self._name, events)
        self._source: _PipeSource | None = _PipeSource(config.name, self._rate_hz)
        self._closing, self._renewer = threading.Event(), threading.Thread()
        _LOG.info("other programs can now record from %s", self._name)

    def write(self, block: Block, names: Sequence[str]) -> None:
        if (source := self._source) is None:
            return
        beam = self._columns.pick(block.samples, names) if self._config.beam else block.samples[:, 0]
        data, n_clipped = _ENCODING.encode(beam * np.float32(10 ** (self._config.gain_db / 20)))
        count_clipping(self._events, n_clipped, self._name)
        try:
            if n_dropped := source.put(data):
                message = f"the sound server does not take the samples of {self._name} in time"
                self._events.count("virtual_microphone_dropped_samples", message, n_dropped)
        except BrokenPipeError:
            message = f"the sound server has let go of {self._name}; offering it again"
            self._events.count("virtual_microphone_losses", message)
            self._source = None
            self._renewer = threading.Thread(target=self._renew, args=[source], name="rtbf-mic", daemon=True)
            self._renewer.start()

    def close(self) -> None:
        self._closing.set()
        if self._renewer.is_alive():
            self._renewer.join()
        source, self._source = self._source, None
        if source is not None:
            source.close()

    def _renew(self, lost: "_PipeSource") -> None:
        lost.abandon()
        while self._source is None and not self._closing.wait(_RETRY_S):
            with suppress(RunError, OSError):
                self._source = _PipeSource(self._config.name, self._rate_hz)
                _LOG.info("%s is back", self._name)


class _PipeSource:
    """One loaded module. Its folder is locked for as long as somebody answers for it."""

    def __init__(self, title: str, rate_hz: int) -> None:
        name = re.sub(r"[^\w.-]", "_", title, flags=re.ASCII)
        _free_the_name(name)
        runtime = os.environ.get("XDG_RUNTIME_DIR", "")
        folder = tempfile.mkdtemp(prefix=_PREFIX, dir=runtime if os.access(runtime, os.W_OK) else None)
        self._fifo = Path(folder, "samples")
        lock = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            module = _pactl(
                "load-module",
                "module-pipe-source",
                f"source_name={name} file='{self._fifo}' format=s32le rate={rate_hz} channels=1",
                f"""source_properties='device.description="{title}"'""",
            )
            self._undertaker = subprocess.Popen(
                ["sh", "-c", _UNDERTAKER, "rtbf", module.strip(), folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[lock],
                start_new_session=True,
            )
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        finally:
            os.close(lock)
        self._max_bytes = round(_BACKLOG_S * rate_hz) * _ENCODING.n_bytes
        self._n_queued = self._n_spells_heard = 0
        self._is_heard = False
        # With a reader of our own for a moment, this opens whether or not the server has yet.
        with open(self._fifo, "rb", opener=_without_waiting):
            self._fd = _without_waiting(self._fifo, os.O_WRONLY)
        with suppress(AttributeError, OSError):
            fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def put(self, data: memoryview) -> int:
        """Queue `data`, and return the number of samples that a program that is recording misses.

        While none is, the server may stop reading. The next to come must not hear what piled up meanwhile.
        """
        n_stale, n_queued = 0, array.array("i", [0])
        fcntl.ioctl(self._fd, termios.FIONREAD, n_queued)
        self._is_heard |= n_queued[0] < self._n_queued
        if n_queued[0] > self._max_bytes:
            with open(self._fifo, "rb", buffering=0, opener=_without_waiting) as backlog:
                n_stale = len(backlog.read(n_queued[0]) or b"")
            # A spell in which a program begins or ends to record is heard only in part.
            self._n_spells_heard = self._n_spells_heard + 1 if self._is_heard else 0
            self._is_heard = False
        try:
            n_written = os.write(self._fd, data)
        except BlockingIOError:
            n_written = 0
        self._n_queued = n_queued[0] - n_stale + n_written
        return (n_stale * (self._n_spells_heard > 1) + len(data) - n_written) // _ENCODING.n_bytes

    def close(self) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._undertaker.communicate(timeout=_PATIENCE_S)
        os.close(self._fd)

    def abandon(self) -> None:
        """Let go without unloading: in a server that has restarted, the module's number is another's."""
        self._undertaker.kill()
        self.close()
        shutil.rmtree(self._fifo.parent, ignore_errors=True)


def _free_the_name(name: str) -> None:
    """Unload what a killed rtbf has left under `name`, or raise if the name is in use."""
    for line in _pactl("list", "short", "modules").splitlines():
        ours = re.match(rf"(\d+)\t.*source_name={re.escape(name)} file='(.*/{_PREFIX}[^/]*)/samples'", line)
        if ours and not _is_locked(ours[2]):
            _pactl("unload-module", ours[1])
    if any(line.split("\t")[1:2] == [name] for line in _pactl("list", "short", "sources").splitlines()):
        raise RunError(
            f'there is a microphone "{name}" already; name this one, as in --virtual-microphone NAME'
        )


def _is_locked(folder: str) -> bool:
    try:
        lock = os.open(folder, os.O_RDONLY)
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    finally:
        os.close(lock)
    return False


def _without_waiting(path: str | Path, flags: int) -> int:
    return os.open(path, flags | os.O_NONBLOCK)


def _pactl(*words: str) -> str:
    needs = "a virtual microphone needs PulseAudio, or PipeWire with pipewire-pulse"
    try:
        done = subprocess.run(
            ["pactl", *words],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=_PATIENCE_S,
            check=False,
        )
    except FileNotFoundError:
        raise RunError(f"{needs}, and the program pactl (in Debian's pulseaudio-utils)") from None
    except subprocess.TimeoutExpired:
        raise RunError(f"the sound server does not answer pactl {words[0]}") from None
    if done.returncode:
        raise RunError(f"pactl {words[0]} failed: {'; '.join(done.stderr.splitlines())}; {needs}")
    return done.stdout
