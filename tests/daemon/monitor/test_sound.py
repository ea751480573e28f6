import numpy as np

from rtbf.daemon.monitor import sound
from rtbf.stream import Block

SAMPLES = np.arange(4000, dtype=float).reshape(-1, 2)


def write(tap, start, stop, names=("a", "b")):
    for index in range(start, stop, 50):
        tap.write(Block(7 * index, SAMPLES[index : index + 50], sample_rate_hz=200.0), names)


def test_a_listener_gets_each_sample_once_and_a_slow_one_only_the_latest():
    tap = sound.Tap()
    write(tap, 0, 100)
    start, nothing = tap.since(None, "b")
    assert (start, len(nothing)) == (100, 0)
    write(tap, 100, 200)
    write(tap, 200, 250, names=("b", "c"))
    start, samples = tap.since(start + 20, "b")
    np.testing.assert_array_equal(samples, [*SAMPLES[120:200, 1], *SAMPLES[200:250, 0]])
    assert len(tap.since(start, "b")[1]) == 0
    write(tap, 250, 2000)
    np.testing.assert_array_equal(tap.since(start, 1)[1], SAMPLES[-round(200 * sound.KEPT_S) :, 1])


def test_nothing_is_kept_once_nobody_listens(monkeypatch):
    tap = sound.Tap()
    tap.since(None, "a")
    write(tap, 0, 100)
    monkeypatch.setattr(sound, "_WANTED_S", -1.0)
    assert len(tap.since(0, "a")[1]) == 100
    write(tap, 100, 150)
    assert len(tap.since(0, "a")[1]) == 0
