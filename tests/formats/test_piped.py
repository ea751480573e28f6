import io
import os
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats.piped import PipeDecoder
from rtbf.formats.recording import Hints
from tests.recordings import noise, read

SOUND = noise(101, 3)
PCM = (32768 * SOUND).astype("<i2").tobytes()
NOTHING_SAID = Hints()


def wav(data=PCM, n_stated=None, n_channels=3, n_bytes=2, n_bits=16, rate_hz=16000):
    step = n_channels * n_bytes
    fields = struct.pack("<IHHIIHH", 16, 1, n_channels, rate_hz, rate_hz * step, step, n_bits)
    stated = struct.pack("<I", len(data) if n_stated is None else n_stated)
    return b"RIFF\0\0\0\0WAVEfmt " + fields + b"data" + stated + data


def decode(data, hints=NOTHING_SAID, step=1000, assumed_hz=None):
    """Return the samples and the counters."""
    decoder = PipeDecoder(Path("-"), hints, events := Events())
    if assumed_hz:
        decoder.assume_bare(assumed_hz)
    pieces = [decoder.feed(data[start : start + step]) for start in range(0, len(data), step)]
    pieces = [piece for piece in [*pieces, decoder.finish()] if piece is not None]
    return np.concatenate(pieces) if pieces else None, events.counts


@pytest.mark.parametrize("step", [1, 7, 10_000])
@pytest.mark.parametrize(
    "stream",
    [
        *(wav(n_stated=n) for n in (None, 0, 12, 14, 0x7FFFEFFC, 1 << 31, 0xFFFFFFFF)),
        wav() + b"LIST\x0d\0\0\0INFOISFT text\0id3 \x10\0\0\0" + bytes(range(16)),
        wav() + b"ID3\x03" + bytes(range(256)),
        wav(PCM[:60]) + b"LIST\x04\0\0\0INFO" + wav(PCM[60:]),
        wav((128 * SOUND[:1] + 128).astype("u1").tobytes(), None, 3, 1, 8) + b"\0" + wav(PCM[6:]),
    ],
    ids=lambda stream: f"{stream[40:44].hex()}-{len(stream)}",
)
def test_a_wav_stream_gives_its_samples_and_nothing_else_however_it_is_cut(stream, step):
    samples, counts = decode(stream, step=step)
    assert_array_equal(samples, SOUND)
    assert counts == {}


@pytest.mark.parametrize("encoding", ["-b 8", "-b 16", "-b 24", "-b 32", "-e float -b 32"])
def test_what_sox_writes_to_a_pipe(require, encoding):
    require("sox")
    command = f"sox -D -t raw -r 16000 -c 3 -e signed -b 16 - -t wav {encoding} -"
    stream = subprocess.run(command.split(), input=PCM, capture_output=True, check=True).stdout
    assert_array_equal(decode(stream)[0], SOUND)


@pytest.mark.parametrize("name", ["U8", "S16_LE", "S24_3LE", "S24_LE", "S32_LE", "FLOAT_LE"])
def test_what_arecord_writes_to_a_pipe(require, tmp_path, name):
    """ALSA's file plugin stands in for the card, and ALSA itself converts the samples."""
    require("pulseaudio")
    (tmp_path / "card.raw").write_bytes(100 * PCM)
    card = f'type file; slave.pcm null; file "/dev/null"; infile "{tmp_path}/card.raw"'
    (tmp_path / ".asoundrc").write_text(
        f"pcm.card {{ type plug; slave {{ pcm {{ {card} }}; format S16_LE }} }}"
    )
    command = f"arecord -q -D card -c 3 -r 16000 -f {name}".split()
    environment = {"HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as recorder:
        stream = recorder.stdout.read(2000)
        recorder.kill()
    assert_array_equal(decode(stream)[0][:101], SOUND)
    (tmp_path / "saved.wav").write_bytes(stream)
    assert_array_equal(read(tmp_path / "saved.wav").samples[:101], SOUND)


def test_a_whole_snapshot_is_never_held_back():
    decoder = PipeDecoder(Path("-"), NOTHING_SAID, Events())
    assert decoder.feed(wav(PCM[:5], 1 << 31)) is None
    assert_array_equal(decoder.feed(PCM[5:13]), SOUND[:2])


@pytest.mark.parametrize("n_samples", [1, 101])
def test_bare_samples_after_a_header_that_is_skipped(n_samples):
    hints = Hints(3, datatype="ri16_le", header_bytes=5)
    assert_array_equal(decode(b"12345" + PCM[: 6 * n_samples], hints, 4)[0], SOUND[:n_samples])


def test_a_header_that_nobody_expected_shifts_no_channel_and_must_agree():
    assert_array_equal(decode(wav(), Hints(3, datatype="rf32_le"), assumed_hz=16000)[0], SOUND)
    for n_channels, rate_hz in (2, 16000), (3, 8000):
        with pytest.raises(FormatError, match="a WAV header in it states 3 real channels at 16000 Hz"):
            decode(wav(), Hints(n_channels, datatype="ri16_le"), assumed_hz=rate_hz)


def test_real_channels_are_pairs_for_an_iq_array():
    samples, counts = decode(wav(PCM[:600], n_channels=2), Hints(1, "iq"))
    assert_array_equal(samples, SOUND[:100].reshape(-1, 2).view(np.complex64))
    assert counts == {"paired_files": 1}


@pytest.mark.parametrize("stream", [wav()[:-6], wav(n_stated=1 << 31)[:-1]], ids=["stated", "unknown"])
def test_a_stream_that_is_cut_short_says_so(stream):
    samples, counts = decode(stream)
    assert_array_equal(samples, SOUND[:100])
    assert counts == {"damaged_files": 1}


def encoded(**options):
    soundfile.write(file := io.BytesIO(), SOUND, 16000, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (PCM, "standard input has no header .* --datatype"),
        (wav()[:30], "ends within its WAV header"),
        (encoded(format="FLAC"), "needs a file"),
        (encoded(format="WAV", subtype="ULAW"), "compressed"),
        (wav() + wav(n_channels=1), "states 1 real channels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(stream, cause):
    with pytest.raises(FormatError, match=cause):
        decode(stream)


@settings(max_examples=300, deadline=None, database=None, derandomize=True)
@given(st.dictionaries(st.integers(0, 130), st.integers(0, 255), max_size=5), st.integers(1, 50))
def test_a_damaged_stream_is_read_or_refused_whatever_its_cuts(changes, step):
    stream = bytearray(wav(PCM[:24]) + b"LIST\x04\0\0\0INFO" + wav(PCM[:24]))
    for position, value in changes.items():
        stream[position] = value

    def outcome(step):
        try:
            return repr(decode(bytes(stream), step=step))
        except FormatError as error:
            return str(error)

    assert outcome(step) == outcome(1000)
