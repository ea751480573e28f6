import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtbf.events import Events
from rtbf.pipeline.sequence import Sequencer
from rtbf.stream import Block

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)


def block(number, run=0, stream=None):
    return Block(10 * number, np.arange(10.0)[:, None] + 10 * number + 1e6 * run, stream=stream)


def through(blocks):
    events = Events()
    sequencer = Sequencer(events)
    steps = [step for given in blocks for step in sequencer.push(given)] + list(sequencer.finish())
    return np.concatenate([placed.samples[:, 0] for placed, _ in steps]), events


@seeded
@given(
    st.lists(st.sampled_from(["sent", "lost", "twice", "late"]), max_size=60), st.sampled_from([None, "a"])
)
def test_losses_repeats_and_latecomers_are_told_apart(fates, stream):
    order, late, fates = [], [], ["sent", *fates, "sent"]
    for number, fate in enumerate(fates):
        if fate == "late":
            late.append(number)
        elif fate != "lost":
            # Eight old blocks in a row are taken for a restart.
            order += [number] * (1 + (fate == "twice")) + late[:7]
            late = []
    values, events = through(block(number, stream=stream) for number in order)
    kept = [number for number, fate in enumerate(fates) if fate in ("sent", "twice")]
    np.testing.assert_array_equal(values, (10 * np.array(kept)[:, None] + np.arange(10)).ravel())
    assert len(values) + events.lost.get("gap", 0) == 10 * len(fates)
    assert events.counts.get("repeated_messages", 0) == fates.count("twice")
    assert sum(events.counts.values()) == len(order) - len(kept)


@seeded
@given(st.lists(st.integers(1, 20), min_size=1, max_size=5), st.booleans())
def test_restarts_lose_nothing(lengths, with_ids):
    # Without ids, a restart shows only after a run that is long enough to have been recognised itself.
    lengths = lengths if with_ids else [n + 7 for n in lengths[:-1]] + lengths[-1:]
    blocks = [
        block(i, run, str(run) if with_ids else None) for run, n in enumerate(lengths) for i in range(n)
    ]
    values, events = through(blocks)
    np.testing.assert_array_equal(values, np.concatenate([given.samples[:, 0] for given in blocks]))
    assert (events.lost, events.counts.get("feed_restarts", 0)) == ({}, len(lengths) - 1)


@pytest.mark.parametrize("stream", [None, "a"])
def test_a_message_that_comes_again_with_other_samples_costs_no_later_one(stream):
    sent = [block(number, stream=stream) for number in (0, 1, 2, 3, 4, 5, 8, 9)]
    values, events = through([*sent[:3], block(2, run=1, stream=stream), *sent[3:]])
    np.testing.assert_array_equal(values, np.concatenate([given.samples[:, 0] for given in sent]))
    assert (events.lost, events.counts) == ({"gap": 20}, {"repeated_messages": 1})


@pytest.mark.parametrize(
    ("before", "after", "lost"),
    [
        ([0, 1, 2], [0, 1, 2, 3, 6], {"gap": 20}),
        ([0], [0, 1, 3], {"gap": 10}),
        (range(30), [0, 1, 3, 4, 4, 5, 6, 7, 8], {"gap": 10}),
    ],
    ids=["catches up", "after one message", "loses and repeats"],
)
def test_a_restart_is_seen_through_other_faults(before, after, lost):
    values, events = through([*map(block, before), *(block(number, run=1) for number in after)])
    assert list(values[::10]) == [10 * n for n in before] + [1e6 + 10 * n for n in sorted(set(after))]
    assert (events.lost, events.counts["feed_restarts"]) == (lost, 1)


@seeded
@given(st.lists(st.tuples(st.integers(0, 15), st.integers(0, 2)), max_size=40))
def test_whatever_came_before_a_block_with_new_indices_is_processed_at_once(messages):
    sequencer, highest = Sequencer(Events()), -1
    for number, run in messages:
        sent = block(number, run)
        placed = [step[0] for step in sequencer.push(sent)]
        assert number <= highest or placed[-1] is sent
        highest = max(highest, number)
