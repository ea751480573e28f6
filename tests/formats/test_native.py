import contextlib
import json
from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtbf import limits
from rtbf.config.sockets import SampleType
from rtbf.errors import FormatError
from rtbf.formats import native
from rtbf.stream import Block

HEADER = {"v": 1, "index": 4096, "dtype": "int16", "shape": [2, 3]}
PAYLOAD = b"\1\0\2\0\3\0\4\0\5\0\0\x80"
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.just(10**400),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=4,
)


def message(**changes):
    return [b"array/", json.dumps(HEADER | changes).encode(), PAYLOAD]


def test_version_1_is_little_endian_and_row_major_and_ignores_unknown_keys():
    block = native.decode(message(sample_rate_hz=48000, stream=7, time_ns=5, note={"any": "thing"}))
    assert block.samples.tolist() == [[1, 2, 3], [4, 5, -32768]]
    assert (block.index, block.sample_rate_hz, block.stream, block.time_ns) == (4096, 48000.0, "7", 5)
    topic, header, samples = native.encode(b"array/", Block(4096, block.samples.astype(">i2")))
    assert (topic, json.loads(header), samples.tobytes()) == (b"array/", HEADER, PAYLOAD)


@pytest.mark.parametrize("dtype", get_args(SampleType))
def test_a_block_comes_back_as_it_went(dtype):
    sent = Block(
        2**62, np.arange(24).astype(dtype).reshape(4, 6)[:, ::2], 2.4e6, 433.92e6, 2**60 + 1, 'a"\u00e9'
    )
    topic, header, samples = native.encode(b"t/", sent)
    block = native.decode([topic, header, samples.tobytes()])
    np.testing.assert_array_equal(block.samples, sent.samples, strict=True)
    for field in ("index", "sample_rate_hz", "carrier_hz", "time_ns", "stream"):
        assert getattr(block, field) == getattr(sent, field)


@pytest.mark.parametrize(
    ("frames", "error"),
    [
        (message(v=2), '"v" is 2'),
        (message(v=True), '"v" is True'),
        (message(index=-1), '"index" is -1'),
        (message(index=2**63), '"index"'),
        (message(dtype="object"), "must be one of complex64"),
        (message(shape=[6]), '"shape"'),
        (message(shape=[0, limits.MAX_CHANNELS + 1]), "1 to 4096 channels"),
        (message(shape=[2**60, 3]), "but 12 came"),
        (message(sample_rate_hz=float("nan")), '"sample_rate_hz" is nan'),
        (message(carrier_hz="915M"), '"carrier_hz"'),
        (message(stream="x" * 257), "at most 256"),
        (message(note="x" * limits.MAX_HEADER_BYTES), "the limit is 65536"),
        ([b"", b"[" * 60_000, b""], "not UTF-8 JSON"),
        ([b"", b"[]", b""], "must be a JSON object"),
        ([PAYLOAD], 'set format = "gnuradio"'),
    ],
)
def test_a_refusal_names_the_cause(frames, error):
    with pytest.raises(FormatError, match=error):
        native.decode(frames)


def check_any(frames):
    with contextlib.suppress(FormatError):
        block = native.decode(frames)
        assert block.samples.tobytes() == frames[2]
        assert json.loads(native.encode(b"", block)[1], parse_constant=pytest.fail)["index"] == block.index


@seeded
@given(st.lists(st.binary(max_size=40), max_size=4))
def test_any_bytes_give_a_block_or_our_error(frames):
    check_any(frames)


@seeded
@given(
    st.dictionaries(
        st.sampled_from([*HEADER, "sample_rate_hz", "carrier_hz", "time_ns", "stream"]),
        json_values,
        max_size=2,
    )
)
def test_any_header_gives_a_block_or_our_error(changes):
    check_any(message(**changes))
