"""The parts of capture that need no card. tests/live runs the whole through PortAudio."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rtbf.errors import ConfigError
from rtbf.events import Events
from rtbf.portaudio import Device, choose_device
from rtbf.sources.soundcard import Capture
from tests.recordings import noise

SAMPLES = noise(1000, 2)


def taken(capture):
    return list(iter(capture.take, None))


def test_samples_pass_whole_round_the_ring():
    capture, blocks = Capture(2, 1000, 0.1, Events()), []
    for start in range(0, 1000, 37):
        capture.put(SAMPLES[start : start + 37], False, start / 1000)
        blocks += taken(capture) if start % 2 else []
    assert_array_equal(np.concatenate([block.samples for block in blocks]), SAMPLES)
    assert [block.index for block in blocks[1:]] == [block.end for block in blocks[:-1]]


def test_a_backlog_is_a_gap_of_exactly_what_was_dropped():
    capture = Capture(2, 1000, 0.1, Events())
    for start in range(0, 200, 40):
        capture.put(SAMPLES[start : start + 40], False, 0)
    (before,) = taken(capture)
    capture.put(SAMPLES[200:240], False, 0)
    (after,) = taken(capture)
    assert (before.end, after.index, after.gap_cause) == (80, 200, "backlog")
    assert_array_equal(after.samples, SAMPLES[200:240])


def test_the_clock_measures_an_overflow_and_an_absence():
    events = Events()
    capture = Capture(2, 1000, 1, events)
    capture.put(SAMPLES[:10], False, 5.01)
    capture.put(SAMPLES[:10], True, 5.32)
    capture.interrupted = True
    capture.put(SAMPLES[:10], False, 7.33)
    assert [(block.index, block.end, block.gap_cause) for block in taken(capture)] == [
        (0, 10, None),
        (310, 320, "device_overflow"),
        (2320, 2330, "device_lost"),
    ]
    assert events.counts == {"soundcard_overflows": 1}


DEVICES = [
    Device(0, "HDA Intel PCH: Analog (hw:0,0)", "ALSA", {"input": 2, "output": 2}, 44100, ()),
    Device(1, "ReSpeaker 4 Mic Array: USB Audio (hw:1,0)", "ALSA", {"input": 6, "output": 2}, 16000, ()),
    Device(2, "sysdefault", "ALSA", {"input": 128, "output": 128}, 48000, ()),
    Device(3, "default", "ALSA", {"input": 32, "output": 32}, 44100, ("input", "output")),
    Device(4, "HDMI (hw:0,3)", "ALSA", {"input": 0, "output": 8}, 44100, ()),
]


@pytest.mark.parametrize(
    ("name", "direction", "n_channels", "number"),
    [
        ("respeaker usb", "input", None, 1),
        ("default", "input", 6, 3),
        ("hw:0", "input", None, 0),
        (None, "input", 6, 1),
        (None, "input", 8, 3),
        (None, "output", None, 3),
    ],
)
def test_choice_by_name_or_by_channel_count(name, direction, n_channels, number):
    assert choose_device(DEVICES, name, direction, n_channels).number == number


@pytest.mark.parametrize(("name", "cause"), [("hw", "fits several.*Intel.*ReSp"), ("HDMI", "no sound input")])
def test_a_name_must_fit_one_card(name, cause):
    with pytest.raises(ConfigError, match=cause):
        choose_device(DEVICES, name, "input", None)
