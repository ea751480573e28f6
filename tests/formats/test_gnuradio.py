import contextlib
import struct
from itertools import pairwise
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


def decoded(decoder, messages):
    return [block for frames in messages for block in decoder.push(frames)] + decoder.release()


def items(samples, sizes):
    """Return tagged messages of so many rows each."""
    edges = np.cumsum([0, *sizes])
    return [[header(a) + samples[a:b].tobytes()] for a, b in pairwise(edges)]


def time_tag(item, seconds):
    value = b"\x0c\0\0\0\2" + struct.pack(">BQBd", 0x0B, int(seconds), 0x04, seconds % 1)
    return struct.pack("<Q", item) + b"\x02\0\7rx_time" + value + b"\x06"


def header(index, n_tags=0):
    return b"\xf0\x5f\x01" + struct.pack("<QQ", index, n_tags)


def tagged(value):
    return [header(0, 1) + bytes(8) + b"\x06" + value + b"\x06"]


@pytest.mark.parametrize("name", sorted(path.stem for path in CAPTURES.glob("*.zmqcap")))
@pytest.mark.parametrize("options", [{}, {"vlen": None, "pass_tags": None}], ids=["told", "untold"])
def test_every_capture_gives_the_ramp(name, options):
    blocks = decoded(decoder(name, **options), capture(name))
    np.testing.assert_array_equal(np.concatenate([block.samples for block in blocks]), RAMP)
    assert all(b.index == a.end or b.gap_cause == "radio_overflow" for a, b in pairwise([Block(), *blocks]))


@pytest.mark.parametrize("name", ["pub_tags_uhd", "pub_key_tags_uhd", "pub_s2v_tags_uhd", "push_tags_uhd"])
def test_a_radio_states_its_rate_carrier_and_time_and_an_overflow_counts_once(name):
    events = Events()
    first, *_, last = decoded(decoder(name, events), capture(name))
    assert (first.sample_rate_hz, first.carrier_hz, first.time_ns) == (1e6, 915e6, 1_700_000_000_250_000_000)
    assert (last.time_ns, last.index) == (1_700_000_000_260_000_000 + 8_000, 10_008)
    assert events.counts == {"radio_overflows": 1}


@pytest.mark.parametrize(
    ("then_s", "spans", "counts"),
    [
        (3.5 + 10.4e-3, [(0, 64)], {}),
        (3.5 + 110e-3, [(0, 10), (110, 164)], {"radio_overflows": 1}),
        (1.0, [(0, 64)], {"radio_clock_steps": 1}),
        (900.0, [(0, 64)], {"radio_clock_steps": 1}),
    ],
    ids=["rounding", "overflow", "set back", "set forward"],
)
def test_a_clock_that_counts_from_power_on_gives_gaps_and_no_date(then_s, spans, counts):
    message = header(0, 2) + time_tag(0, 3.5) + time_tag(10, then_s) + RAMP.tobytes()
    blocks = decoded(decoder("tags", events := Events(), sample_rate_hz=1000), [[message]])
    assert ([(block.index, block.end) for block in blocks], events.counts) == (spans, counts)
    assert {block.time_ns for block in blocks} == {None}


def test_each_sender_shows_its_own_settings():
    events = Events()
    untold = gnuradio.Decoder(4, events)
    for name in "pub_tags_none", "pub_interleave_split", "pub_key", "pub_tags_none":
        untold.restart()
        np.testing.assert_array_equal(
            np.concatenate([b.samples for b in decoded(untold, capture(name))]), RAMP
        )
    assert events.counts == {"interleaved_feeds": 1}
    # This sender has shown that it has tags, and that an item is a snapshot.
    for frame in RAMP.tobytes(), header(64) + bytes(8):
        with pytest.raises(FormatError):
            untold.push([frame])


def test_headers_that_count_single_values_show_an_interleaved_feed():
    blocks = decoded(gnuradio.Decoder(4, Events()), items(RAMP.reshape(-1, 1), 8 * [32])[1:])
    assert [block.index for block in blocks] == list(range(8, 64, 8))


@pytest.mark.parametrize("n_channels", [2, 3, 5, 8])
@pytest.mark.parametrize("vlen", [None, 4])
@pytest.mark.parametrize("sizes", [6 * [8], [7, 9, 1, 12, 5, 6]], ids=["even", "uneven"])
def test_a_feed_of_other_channels_is_named_and_none_of_it_passes(n_channels, vlen, sizes):
    events, errors = Events(), []
    wrong = gnuradio.Decoder(4, events, vlen=vlen)
    for frames in items(np.ones((48, n_channels), np.complex64), sizes):
        try:
            assert not wrong.push(frames)
        except FormatError as error:
            errors.append(str(error))
    assert f"has {n_channels} complex64 values in an item, not 4" in errors[-1]
    assert len(errors) + events.counts.get("malformed_messages", 0) == len(sizes)


def test_lost_messages_are_not_taken_for_smaller_items():
    messages = items(RAMP, 16 * [4])
    blocks = decoded(gnuradio.Decoder(4, Events()), messages[:4:2] + messages[3::2])
    assert [block.index for block in blocks] == [0, 8, *range(12, 64, 8)]


@pytest.mark.parametrize("parts_an_item", [8, 2, 1], ids=["vectors", "values", "I and Q apart"])
@pytest.mark.parametrize(
    ("dtype", "stored", "zero", "full_scale"),
    [("ci16_le", "<i2", 0, 32768), ("ci8", "i1", 0, 128), ("cu8", "u1", 127.5, 127.5)],
)
def test_integer_iq(dtype, stored, zero, full_scale, parts_an_item):
    parts = RAMP.view(np.float32).astype(stored).reshape(-1, parts_an_item)
    messages = items(parts, [3, 11, 20, 7, len(parts) - 41])
    blocks = decoded(gnuradio.Decoder(4, Events(), dtype=dtype), messages)
    expected = (RAMP - zero * (1 + 1j)) / full_scale
    np.testing.assert_allclose(np.concatenate([block.samples for block in blocks]), expected, atol=1e-6)


def test_a_configured_rate_outranks_a_tag():
    block, *_ = decoded(decoder("pub_tags_uhd", sample_rate_hz=250e3), capture("pub_tags_uhd"))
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
    before, after = decoded(decoder("pub_tags_none"), [first, last])
    assert (before.end, after.index) == (24, 48)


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
        decoder(name, **options).push(capture(name)[0])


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
        decoder("tags").push(frames)


def test_a_long_list_is_not_deep():
    (_, _, value), *_ = gnuradio.read_tags(memoryview(tagged(b"\x07\x00" * 5000 + b"\x06")[0]))[1]
    assert len(value) == 5001


def test_our_header_is_byte_for_byte_that_of_gnu_radio():
    ours = gnuradio.encode(b"", Block(24, RAMP[24:48]), pass_tags=True, starts_run=False)
    assert ours == capture("pub_tags_none")[1]


@seeded
@given(cuts=st.lists(st.integers(0, RAMP.size), max_size=12), lost=st.sets(st.integers(0, 12)))
def test_channels_keep_their_order_through_any_cuts_and_losses(cuts, lost):
    edges, arrived, messages = [0, *sorted(cuts), RAMP.size], np.zeros(RAMP.size, bool), []
    for i in sorted(set(range(len(edges) - 1)) - lost):
        arrived[edges[i] : edges[i + 1]] = True
        messages.append([header(edges[i]) + RAMP.ravel()[edges[i] : edges[i + 1]].tobytes()])
    indices = []
    for block in decoded(decoder("interleave_tags"), messages):
        np.testing.assert_array_equal(block.samples, RAMP[block.index : block.end])
        indices += range(block.index, block.end)
    assert indices == np.flatnonzero(arrived.reshape(RAMP.shape).all(axis=1)).tolist()


def check_any(decoder, frames):
    with contextlib.suppress(FormatError):
        for block in decoded(decoder, [frames]):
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
    check_any(decoder(name), frames)
    check_any(decoder(name), [header(0, n_tags) + frame for frame in frames])


def test_any_damage_to_real_tags_gives_a_block_or_our_error():
    rng = np.random.default_rng(0)
    for name in ("pub_tags_alltypes", "pub_tags_uhd"):
        damaged_feed, (frame,) = decoder(name), capture(name)[0]
        for _ in range(1500):
            damaged = np.frombuffer(frame, np.uint8).copy()
            places = rng.integers(len(frame) - 768, size=rng.integers(1, 4))
            damaged[places] = rng.choice([rng.integers(14), rng.integers(256), 0x7F, 0xFF], len(places))
            check_any(damaged_feed, [damaged[: rng.choice([len(frame), rng.integers(len(frame))])].tobytes()])
