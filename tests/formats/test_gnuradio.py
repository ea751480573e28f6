import contextlib
import struct
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtbf import limits
from rtbf.errors import FormatError
from rtbf.events import Events
from rtbf.formats import gnuradio
from rtbf.stream import Block

CAPTURES = Path(__file__).with_name("gnuradio_captures")
RAMP = (np.arange(64)[:, None] + 1j * np.arange(1, 5)).astype(np.complex64)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def capture(name):
    data, messages, at = (CAPTURES / f"{name}.zmqcap").read_bytes(), [], 0
    while at < len(data):
        (n_frames,), frames, at = struct.unpack_from("<I", data, at), [], at + 4
        for _ in range(n_frames):
            (size,) = struct.unpack_from("<I", data, at)
            frames.append(data[at + 4 : at + 4 + size])
            at += 4 + size
        messages.append(frames)
    return messages


def decoder(name, events=None, **options):
    vlen = 1 if "interleave" in name else 4
    return gnuradio.Decoder(4, events or Events(), **{"vlen": vlen, "pass_tags": "tags" in name} | options)


def header(index, n_tags=0):
    return b"\xf0\x5f\x01" + struct.pack("<QQ", index, n_tags)


def tagged(value):
    return [header(0, 1) + bytes(8) + b"\x06" + value + b"\x06"]


@pytest.mark.parametrize("name", sorted(path.stem for path in CAPTURES.glob("*.zmqcap")))
@pytest.mark.parametrize("options", [{}, {"vlen": None, "pass_tags": None}], ids=["told", "untold"])
def test_every_capture_gives_the_ramp(name, options):
    blocks = list(map(decoder(name, **options).decode, capture(name)))
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), RAMP)
    assert [block.index for block in blocks] == [0] + [block.end for block in blocks[:-1]]


@pytest.mark.parametrize("name", ["pub_tags_uhd", "pub_key_tags_uhd", "pub_s2v_tags_uhd", "push_tags_uhd"])
def test_a_radio_states_its_rate_carrier_and_time_and_an_overflow_counts_once(name):
    events = Events()
    first, _, last = map(decoder(name, events).decode, capture(name))
    assert (first.sample_rate_hz, first.carrier_hz, first.time_ns) == (1e6, 915e6, 1_700_000_000_250_000_000)
    assert last.time_ns == 1_700_000_000_260_000_000 + 8_000
    assert events.counts == {"radio_overflows": 1}


def test_each_sender_shows_its_own_settings():
    events = Events()
    untold = gnuradio.Decoder(4, events)
    for name in "pub_tags_none", "pub_interleave_split", "pub_key", "pub_tags_none":
        untold.restart()
        np.testing.assert_array_equal(np.concatenate([untold.decode(m).samples for m in capture(name)]), RAMP)
    assert events.counts == {"interleaved_feeds": 1}
    # This sender has shown that it has tags, and that an item is a snapshot.
    for frame in RAMP.tobytes(), header(64) + bytes(8):
        with pytest.raises(FormatError):
            untold.decode([frame])


def test_headers_that_count_single_values_show_an_interleaved_feed():
    decode = gnuradio.Decoder(4, Events()).decode
    blocks = [decode([header(4 * i) + RAMP[i : i + 8].tobytes()]) for i in range(0, 64, 8)]
    assert [block.index for block in blocks[3:]] == [24, 32, 40, 48, 56]


def test_a_configured_rate_outranks_a_tag():
    block = decoder("pub_tags_uhd", sample_rate_hz=250e3).decode(capture("pub_tags_uhd")[0])
    assert block.sample_rate_hz == 250e3


def test_values_of_every_type_are_read():
    tags = [
        tag for (frame,) in capture("pub_tags_alltypes") for tag in gnuradio.read_tags(memoryview(frame))[1]
    ]
    assert [item for item, _, _ in tags] == list(range(26))
    values = [value for _, _, value in tags]
    assert values[:11] == [
        True,
        False,
        None,
        "hello",
        -5,
        -(2**40),
        2**63 + 1,
        1.5,
        1 - 2j,
        (1, 2),
        (1, 2, 3, None),
    ]
    assert values[12:14] == [(7, 7), (1, "x")]


def test_the_tag_header_shows_a_lost_message():
    first, _, last = capture("pub_tags_none")
    decode = decoder("pub_tags_none").decode
    assert (decode(first).end, decode(last).index) == (24, 48)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("pub_tags_none", {"pass_tags": False}, "set pass_tags = true"),
        ("pub_tags_uhd", {"pass_tags": False}, "set pass_tags = true"),
        ("pub_plain", {"pass_tags": True}, "pass_tags must be the same"),
        ("pub_plain", {"vlen": 5}, "check vlen"),
    ],
)
def test_a_wrong_setting_is_named(name, options, message):
    with pytest.raises(FormatError, match=message):
        decoder(name, **options).decode(capture(name)[0])


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (tagged(b"\x0c\0\0\0\1" * (limits.MAX_TAG_NESTING + 1) + b"\x06"), "nested more than 64"),
        (tagged(b"\x07" * 100_000), "nested more than 64"),
        (tagged(b"\x08\xff\xff\xff\xff"), "run past the message"),
        (tagged(b"\x0a\x0b\xff\xff\xff\xff\0"), "run past the message"),
        (tagged(b"\x0a\0\0\x20\0\0\0" + bytes(2 << 20)), "run past the limit"),
        ([header(0, 2**64 - 1)], "run past the message"),
        ([header(2**63)], "beyond 2\\^63"),
        (tagged(b"\x63"), "unknown type 0x63"),
        ([b"array/", b"{}", b""], 'is format = "rtbf" meant'),
    ],
)
def test_limits_are_refusals(frames, message):
    with pytest.raises(FormatError, match=message):
        decoder("tags").decode(frames)


def test_a_long_list_is_not_deep():
    (_, _, value), *_ = gnuradio.read_tags(memoryview(tagged(b"\x07\x00" * 5000 + b"\x06")[0]))[1]
    assert len(value) == 5001


def test_our_header_is_byte_for_byte_that_of_gnu_radio():
    ours = gnuradio.encode(b"", Block(24, RAMP[24:48]), pass_tags=True, starts_run=False)
    assert ours == capture("pub_tags_none")[1]


@seeded
@given(cuts=st.lists(st.integers(0, RAMP.size), max_size=12), lost=st.sets(st.integers(0, 12)))
def test_channels_keep_their_order_through_any_cuts_and_losses(cuts, lost):
    edges, decode = [0, *sorted(cuts), RAMP.size], decoder("interleave_tags").decode
    arrived, decoded = np.zeros(RAMP.size, bool), []
    for i in set(range(len(edges) - 1)) - lost:
        arrived[edges[i] : edges[i + 1]] = True
    for i in sorted(set(range(len(edges) - 1)) - lost):
        block = decode([header(edges[i]) + RAMP.ravel()[edges[i] : edges[i + 1]].tobytes()])
        np.testing.assert_array_equal(block.samples, RAMP[block.index : block.end])
        decoded += range(block.index, block.end)
    assert decoded == np.flatnonzero(arrived.reshape(RAMP.shape).all(axis=1)).tolist()


def check_any(decode, frames):
    with contextlib.suppress(FormatError):
        block = decode(frames)
        assert block.samples.shape[1] == 4
        assert block.samples.nbytes <= len(frames[-1]) + 32
        assert block.index >= 0


@seeded
@given(
    frames=st.lists(st.binary(max_size=80), max_size=3),
    n_tags=st.integers(0, 3),
    name=st.sampled_from(["", "tags"]),
)
def test_any_bytes_give_a_block_or_our_error(frames, n_tags, name):
    check_any(decoder(name).decode, frames)
    check_any(decoder(name).decode, [header(0, n_tags) + frame for frame in frames])


def test_any_damage_to_real_tags_gives_a_block_or_our_error():
    rng = np.random.default_rng(0)
    for name in ("pub_tags_alltypes", "pub_tags_uhd"):
        decode, (frame,) = decoder(name).decode, capture(name)[0]
        for _ in range(1500):
            damaged = np.frombuffer(frame, np.uint8).copy()
            places = rng.integers(len(frame) - 768, size=rng.integers(1, 4))
            damaged[places] = rng.choice([rng.integers(14), rng.integers(256), 0x7F, 0xFF], len(places))
            check_any(decode, [damaged[: rng.choice([len(frame), rng.integers(len(frame))])].tobytes()])
