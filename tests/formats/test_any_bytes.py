"""Whatever a file holds, reading it gives blocks or our own error, and takes little memory."""

import re
import tarfile
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
import sigmf
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from rtbf.errors import FormatError, InputError
from rtbf.formats.heimdall import parse_header
from rtbf.formats.sigmf.reader import read_sigmf_positions
from rtbf.formats.sigmf.store import is_sigmf
from rtbf.limits import MAX_MESSAGE_BYTES
from tests.recordings import heimdall_frame, noise, read, save_mat, write_sigmf

IQ = noise(16, 5, "iq")
COMMON = {"core:datatype": "cf32_le", "core:num_channels": 5, "core:sample_rate": 1e6}
ARCHIVES = ["a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"]
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)
# The dictionary of an xz decoder takes 8 MiB, and two may be alive at once.
MOST_BYTES = 32 << 20


def assert_blocks_or_our_error(path):
    tracemalloc.start()
    try:
        with suppress(InputError):
            got = read(path)
            assert all(block.samples.shape[1] == got.source.info.n_channels for block in got.blocks)
            n_read = sum(len(block.samples) for block in got.blocks)
            assert n_read == got.source.info.n_samples or got.counts["damaged_files"]
        with suppress(InputError):
            positions = read_sigmf_positions(path) if is_sigmf(path) else None
            assert positions is None or np.isfinite(positions).all()
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    meta = write_sigmf(folder / "a", IQ.tobytes(), COMMON)
    for name in ARCHIVES:
        sigmf.fromfile(meta).tofile(folder / name)
    write_sigmf(folder / "b", IQ.tobytes(), COMMON)
    sigmf.SigMFCollection(["b.sigmf-meta"], base_path=folder).tofile(folder / "a")
    (folder / "a.iqf").write_bytes(heimdall_frame(IQ, 0) + heimdall_frame(IQ, 1))
    soundfile.write(folder / "a.wav", IQ.real, 16000, "PCM_24", format="RF64")
    np.save(folder / "a.npy", IQ)
    save_mat(folder / "a.mat", "6", fs=8000.0, x=IQ)
    return {path.name: (path, path.read_bytes()) for path in folder.iterdir()}


CHANGES = st.binary(max_size=8) | st.sampled_from([b"\xff" * 4, b"\xff\xff\xff\x7f", bytes(4), b"9" * 8])


@pytest.mark.parametrize(
    "name", ["a.iqf", "a.sigmf-meta", "a.sigmf-collection", *ARCHIVES, "a.wav", "a.npy", "a.mat"]
)
@settings(SEEDED, max_examples=50)
@given(where=st.integers(0, 1 << 16), change=CHANGES, ends=st.booleans())
def test_a_file_that_is_changed_or_cut_anywhere(originals, name, where, change, ends):
    path, data = originals[name]
    at = where % len(data.rstrip(b"\0"))
    path.write_bytes(data[:at] + change + (b"" if ends else data[at + len(change) :]))
    assert_blocks_or_our_error(path)


HEADER_FIELDS = st.dictionaries(st.sampled_from([4, 28, 40, 56, 64, 72, 84, 100, 104]), CHANGES, max_size=3)


@SEEDED
@given(HEADER_FIELDS, HEADER_FIELDS)
def test_any_heimdall_fields(originals, first, second):
    frames = [bytearray(heimdall_frame(IQ, counter)) for counter in range(2)]
    for frame, changes in zip(frames, (first, second), strict=True):
        for offset, change in changes.items():
            frame[offset : offset + len(change)] = change
        # The live source allocates what a header states before the samples come.
        with suppress(FormatError):
            assert parse_header(bytes(frame[:1024])).payload_bytes <= MAX_MESSAGE_BYTES
    path, _ = originals["a.iqf"]
    path.write_bytes(b"".join(frames))
    assert_blocks_or_our_error(path)


VALUES = st.integers(0, 20) | st.sampled_from(
    [
        *(None, True, -1, 0.5, 4096, 2**40, 2**64 - 1, 10**400, 1e308, float("nan")),
        *("", "cu8", "\0", "\ud800", "a" * 300, "fields.sigmf-meta", "0001-01-01T00:00:00+23:59"),
        *([], [[]], {}, [{"point": [0, 1, 2]}] * 5, [{"point": [1e999]}], {"azimuth": 1e308}, [{"name": 1}]),
    ]
)


def some_of(keys):
    return st.dictionaries(st.sampled_from(keys.split()), VALUES, max_size=2)


@SEEDED
@given(
    some_of(
        "core:datatype core:num_channels core:sample_rate core:offset core:dataset core:trailing_bytes "
        "core:extensions spatial:channel_index"
    ),
    st.lists(
        some_of(
            "core:sample_start core:global_index core:header_bytes core:frequency core:datetime "
            "spatial:element_geometry spatial:phase_offset spatial:emitter_bearing rtbf:stream rtbf:adapt"
        ),
        max_size=3,
    ),
)
def test_any_sigmf_fields(tmp_path_factory, common, captures):
    base = tmp_path_factory.getbasetemp() / "fields"
    assert_blocks_or_our_error(write_sigmf(base, IQ.tobytes(), COMMON | common, captures))


@pytest.mark.parametrize("kind", [tarfile.XHDTYPE, tarfile.GNUTYPE_LONGNAME, tarfile.REGTYPE])
def test_an_archive_whose_header_claims_gigabytes(tmp_path, kind):
    member = tarfile.TarInfo("a.sigmf-meta")
    member.type, member.size = kind, 4 << 30
    (tmp_path / "a.sigmf").write_bytes(member.tobuf(tarfile.USTAR_FORMAT) + bytes(2048))
    assert_blocks_or_our_error(tmp_path / "a.sigmf")


def test_an_encrypted_archive_is_refused(originals):
    path, data = originals["a.sigmf.zip"]
    path.write_bytes(re.sub(rb"(?s)(PK\x01\x02....).", lambda match: match[1] + b"\x01", data))
    with pytest.raises(FormatError, match="encrypted"):
        read(path)
