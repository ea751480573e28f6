"""Playback against a simulated clock. tests/live runs it through PortAudio."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rtbf.events import Events
from rtbf.sinks.soundcard import Playback

RATE_HZ, BLOCK, LATENCY = 16000, 256, 1280


def play(samples, drift):
    """Return what a card plays whose clock is slow by `drift`, the longest queue, and the counters."""
    events, played, longest = Events(), [], 0
    playback = Playback(RATE_HZ, LATENCY / RATE_HZ, events)
    for start in range(0, len(samples), BLOCK):
        playback.put(samples[start : start + BLOCK])
        longest = max(longest, playback.fill)
        while 400 * len(played) < start * (1 - drift):
            played.append(np.full((400, 2), np.nan, np.float32))
            playback.take(played[-1])
    return np.concatenate(played), longest, events.counts


def tone(duration_s):
    return np.cos(2 * np.pi * 100 * np.arange(duration_s * RATE_HZ) / RATE_HZ).astype(np.float32)


def test_with_equal_clocks_both_channels_play_every_sample():
    played, _, counts = play(tone(10), 0)
    assert not played[:LATENCY].any()
    assert_array_equal(played[LATENCY:].T, [tone(10)[: len(played) - LATENCY]] * 2)
    assert counts == {}


@pytest.mark.parametrize("drift", [-8e-4, 8e-4])
def test_drift_is_followed_without_a_click(drift):
    # Left alone, the queue would change by three times the latency.
    played, longest, counts = play(tone(300), drift)
    assert longest < 2 * LATENCY
    assert list(counts) == ["soundcard_slipped_samples"]
    assert np.abs(np.diff(played[LATENCY:, 0])).max() < 1.01 * 2 * np.pi * 100 / RATE_HZ


def test_a_card_that_is_much_slower_loses_samples_and_not_time():
    played, longest, counts = play(tone(20), 0.2)
    assert longest <= 3 * LATENCY + BLOCK + 1
    n_unplayed = 20 * RATE_HZ - (len(played) - LATENCY)
    assert 0 <= n_unplayed - counts["soundcard_dropped_samples"] <= longest


def test_a_card_that_is_much_faster_pauses_and_counts_each_pause():
    played, _, counts = play(np.ones(20 * RATE_HZ, np.float32), -0.2)
    n_pauses = np.count_nonzero(np.diff(played[:, 0]) == -1)
    assert counts["soundcard_underflows"] == n_pauses > 10
