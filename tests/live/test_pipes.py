"""`run` and `replay` between other programs."""

import os
import pty
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from rtbf import Beamformer, Client
from tests.cli.scenes import RADIO, rtbf, write
from tests.recordings import noise

ARRAY = "--array respeaker-usb-4 --azimuth 45"
BARE = f"{ARRAY} --datatype ri16_le --sample-rate 16000"
SOUND = noise(8000, 6) / 4
PCM = (32768 * SOUND).astype("<i2").tobytes()


def beamformer(*azimuths_deg):
    signal = {"kind": "audio", "sample_rate_hz": 16000}
    beams = [{"azimuth_deg": azimuth_deg} for azimuth_deg in azimuths_deg]
    return Beamformer({"signal": signal, "array": {"preset": "respeaker-usb-4"}, "beam": beams})


def beams(*azimuths_deg):
    library = beamformer(*azimuths_deg)
    return np.concatenate([library.process(SOUND), library.flush()])


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture
def wav(tmp_path):
    soundfile.write(tmp_path / "in.wav", SOUND, 16000, "FLOAT")


def test_the_daemon_holds_back_no_more_than_the_library(start):
    daemon = start(f"--input - {BARE} -o - --output-datatype ri16_le", stdin=PIPE, stdout=PIPE, bufsize=0)
    daemon.wait_for("ready")
    library, process = beamformer(45), daemon.process
    for first in range(0, len(SOUND), 1000):
        process.stdin.write(PCM[12 * first : 12 * (first + 1000)])
        due, data = library.process(SOUND[first : first + 1000])[:, 0], b""
        while len(data) < 2 * len(due):
            data += process.stdout.read(1 << 16) or pytest.fail("the output ended")
        assert_array_equal(np.frombuffer(data, "<i2"), np.rint(32768 * due))
    assert len(process.communicate()[0]) == 2 * len(library.flush())
    assert (process.returncode, daemon.wait_for("stopped")["samples"]["processed"]) == (0, len(SOUND))


def test_a_slow_reader_holds_the_daemon_up_but_not_its_commands_and_a_lost_one_ends_it(start, tmp_path):
    (tmp_path / "in.raw").write_bytes(10 * PCM)
    daemon = start(f"--input in.raw {BARE} -o -", stdout=PIPE)
    client = Client(daemon.wait_for("ready")["addresses"]["control"], timeout_s=60)
    daemon.wait_until(lambda: client.status()["feed"] == "blocked")
    daemon.process.stdout.close()
    assert daemon.process.wait(60) == 0
    assert daemon.wait_for("reader_gone")
    assert not [line for line in daemon.log if line.get("event") == "failed"]


def test_a_reader_that_goes_is_noticed_while_the_input_is_quiet(start, tmp_path):
    os.mkfifo(tmp_path / "in")
    daemon = start(f"--input in {BARE} -o /dev/stdout", stdout=PIPE)
    daemon.wait_for("ready")
    daemon.process.stdout.close()
    assert daemon.process.wait(60) == 0


def test_a_daemon_that_has_no_reader_still_stops_and_says_what_is_missing(start, wav, tmp_path):
    os.mkfifo(tmp_path / "out")
    daemon = start(f"--input in.wav {ARRAY} -o out")
    daemon.wait_for("sink_waits")
    assert daemon.stop()["counters"]["undelivered_samples"] == len(SOUND)


def test_sox_feeds_replay_and_reads_its_wav(require, replay, threads, tmp_path):
    require("sox")
    for name in "in", "out.wav":
        os.mkfifo(name)
    feed = "sox -t raw -r 16000 -c 6 -e signed -b 16 - -t wav - > in"
    threads.submit(subprocess.run, feed, shell=True, input=PCM, capture_output=True, timeout=100)
    read = threads.submit(
        subprocess.check_output, "cat out.wav | sox -V1 - -t f32 -", shell=True, timeout=100
    )
    replay(f"in {ARRAY} -o out.wav --output-datatype ri24_le")
    assert_allclose(np.frombuffer(read.result(), "<f4"), beams(45)[:, 0], atol=2**-23)
    assert (tmp_path / "out.wav").is_fifo()


def test_each_beam_has_its_own_fifo(replay, wav, threads, tmp_path):
    fifos = [tmp_path / "main.raw", tmp_path / "beam1.raw"]
    reads = [os.mkfifo(fifo) or threads.submit(fifo.read_bytes) for fifo in fifos]
    replay(f"in.wav {ARRAY} --azimuth -90 -o {{beam}}.raw")
    assert_array_equal(np.column_stack([np.frombuffer(r.result(), "<f4") for r in reads]), beams(45, -90))
    assert all(fifo.is_fifo() for fifo in fifos)


@pytest.mark.parametrize("output", ["-", "/dev/stdout"])
def test_standard_output_carries_nothing_but_samples(replay, wav, capfdbinary, output):
    replay(f"in.wav {ARRAY} -o {output}")
    out, err = capfdbinary.readouterr()
    assert_array_equal(np.frombuffer(out, "<f4"), beams(45)[:, 0])
    assert b"8,000 samples" in err


def test_a_replay_whose_reader_goes_is_quiet_and_not_done(rtbf_command, tmp_path):
    config = write(tmp_path / "radio.toml", RADIO + 'method = "delay-and-sum"')
    command = [*rtbf_command, "replay", "/dev/zero", "--datatype", "ci8", "-c", config, "-o", "-"]
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE) as process:
        assert len(process.stdout.read(800)) == 800
        process.stdout.close()
        said = process.stderr.read()
    assert process.returncode == 128 + signal.SIGPIPE
    assert b"Error" not in said
    assert b"rtbf:" not in said


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (f"replay /dev/null {BARE} -o out.wav", "ended without any samples"),
        (f"replay /dev/zero {ARRAY} -o out.wav", "--datatype"),
        (f"replay /dev/zero {BARE} -o beams/", "has no name"),
        (f"replay in.wav {ARRAY} -o fifo.npy", "a pipe or a device takes bare samples, or WAV"),
        (f"replay in.wav {ARRAY} -o fifo.sigmf-meta", "fifo.sigmf-data: it is not a regular file"),
        (f"replay in.wav {ARRAY} -o - --sources -", "not both"),
        (f"replay in.wav {ARRAY} -o TERMINAL", "is a terminal"),
        (f"replay TERMINAL {BARE} -o out.wav", "is a terminal"),
        ("scan - --array respeaker-usb-4", "only run and replay read a pipe"),
    ],
)
def test_what_a_pipe_cannot_do_is_refused(replay, wav, tmp_path, capsys, flags, cause):
    for name in "fifo.npy", "fifo.sigmf-data":
        os.mkfifo(name)
    ends = pty.openpty()
    assert rtbf(*flags.replace("TERMINAL", os.ttyname(ends[1])).split()) == 2
    for end in ends:
        os.close(end)
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir() if not path.is_fifo()] == ["in.wav"]


def test_a_link_stays_and_its_file_is_replaced(replay, wav, tmp_path):
    (tmp_path / "latest.npy").symlink_to(write(tmp_path / "take.npy", "earlier"))
    replay(f"in.wav {ARRAY} -o latest.npy")
    assert (tmp_path / "latest.npy").is_symlink()
    assert_array_equal(np.load(tmp_path / "take.npy"), beams(45))
