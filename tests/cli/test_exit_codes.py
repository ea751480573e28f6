import errno
import os
import resource
import signal
import subprocess
import sys
import time

import pytest

from rtbf.cli import signals
from rtbf.pipeline.pipeline import Pipeline
from tests.cli.scenes import RADIO, record, rtbf, write


@pytest.fixture
def replay(tmp_path):
    config = write(tmp_path / "radio.toml", RADIO)
    return lambda output: rtbf(
        "replay", record(tmp_path / "in.npy"), "-c", config, "-o", f"{tmp_path}/{output}"
    )


@pytest.fixture
def _hangups_heard():
    handler = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, handler)


@pytest.mark.usefixtures("_hangups_heard")
@pytest.mark.parametrize("output", ["out.npy", "out/"])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_replay_is_not_done(replay, tmp_path, monkeypatch, number, output):
    monkeypatch.setattr(Pipeline, "finish", lambda pipeline: signal.raise_signal(number))
    assert replay(output) == 128 + number
    assert [path.name for path in tmp_path.rglob("*.npy")] == ["in.npy"]


@pytest.mark.usefixtures("_hangups_heard")
def test_a_replay_under_nohup_goes_on(replay, monkeypatch):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    monkeypatch.setattr(Pipeline, "finish", lambda pipeline: signal.raise_signal(signal.SIGHUP))
    assert replay("out.npy") == 0


def test_a_signal_that_a_library_turns_into_an_error_is_still_a_signal(replay, monkeypatch):
    def load(pipeline):
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            raise ImportError("could not import module datetime") from None

    monkeypatch.setattr(Pipeline, "finish", load)
    assert replay("out.npy") == 143


def test_a_signal_that_lands_in_a_finaliser_is_not_lost():
    class Mortal:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def work():
        with signals.raising_interrupts():
            Mortal()
            for _ in range(3000):
                time.sleep(0.01)

    with pytest.raises(signals.Interrupted) as interrupt:
        work()
    assert interrupt.value.number == signal.SIGTERM


@pytest.mark.parametrize("output", ["out.npy", "out/"])
@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)),
        ImportError("libblas.so: failed to map segment from shared object"),
        RuntimeError("can't start new thread"),
    ],
    ids=lambda error: type(error).__name__,
)
def test_too_little_memory_is_called_that(replay, monkeypatch, capsys, error, output):
    def fail(pipeline):
        raise SystemError("a library wraps it") from error

    monkeypatch.setattr(Pipeline, "finish", fail)
    assert replay(output) == 1
    assert "out of memory" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["run", "replay"])
def test_a_limit_under_which_blas_would_hang_is_named(rtbf_command, command):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (340_000_000, 340_000_000))

    done = subprocess.run(
        [*rtbf_command, command], preexec_fn=limit, capture_output=True, text=True, check=False
    )
    assert done.returncode == 1
    assert done.stderr.startswith("rtbf: out of memory (the address space is limited to 340 MB")


def test_without_unix_the_daemon_says_what_it_needs_and_replay_works(tmp_path):
    write(tmp_path / "radio.toml", RADIO + 'method = "delay-and-sum"')
    record(tmp_path / "in.npy")
    script = """
import select, signal, sys
sys.modules.update(fcntl=None, termios=None, resource=None)
del signal.SIGHUP, signal.SIGPIPE, select.poll
from rtbf.cli.main import main
print([main(words.split()) for words in ("run radio.toml", "demo", "replay in.npy -c radio.toml -o out.npy")])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.endswith("[2, 2, 0]\n")
    assert all(f"rtbf: {command} needs Linux or macOS" in done.stderr for command in ("run", "demo"))
