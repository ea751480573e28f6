import threading

import numpy as np
import pytest

from rtbf.transport.receiver import Receiver
from tests.daemon.harness import message, scene

SAMPLES = scene(1000)


@pytest.fixture
def listen(rig, cli, monkeypatch):
    """Runs `rtbf listen` on these messages, and interrupts it after the last."""

    def run(messages, *words):
        feed, receive, left = rig.feed(), Receiver.receive, list(messages)
        sender = threading.Thread(target=lambda: [feed.socket.send_multipart(frames) for frames in messages])

        def receive_until_done(receiver, timeout_s):
            if not left:
                raise KeyboardInterrupt
            if frames := receive(receiver, timeout_s):
                left.pop()
            return frames

        monkeypatch.setattr(Receiver, "receive", receive_until_done)
        monkeypatch.setattr("rtbf.cli.listen._REPORT_S", 1e6)
        sender.start()
        result = cli("listen", rig.address("in"), "--pattern", "pushpull", *words)
        sender.join()
        return result

    return run


def test_each_topic_is_described(listen, caplog):
    tenth = np.full((100, 1), 0.1, np.float32)
    messages = [
        [b"main/", *message(0, tenth, sample_rate_hz=8000)[1:]],
        [b"main/", b"{", b""],
        [b"main/", *message(130, tenth, sample_rate_hz=8000)[1:]],
        [b"\x1b[2J", *message(5, 0 * SAMPLES)[1:]],
        [b"status/", b'{"feed": "flowing"}'],
        *([b"weights/main/", *message(index, np.ones((1, 4), "c8"))[1:]] for index in (256, 512)),
    ]
    code, output, _ = listen(messages)
    assert code == 0
    assert [" ".join(line.split()) for line in output.splitlines()] == [
        'status/ {"feed": "flowing"}',
        "main/ 1 x float32 at 8000 Hz, index 130, 200 samples in 2 messages, -20.0 dB, 30 lost",
        r"\x1b[2J 4 x complex64, index 5, 1,000 samples in 1 messages, silent, 0 lost",
        "weights/main/ 4 x complex64, index 512, 2 samples in 2 messages, 0.0 dB, 0 lost",
    ]
    assert "skipped a message: the header is not UTF-8 JSON" in caplog.text


def test_one_topic_is_recorded_with_its_gaps(rig, listen):
    messages = [[b"other/", *message(0, SAMPLES)[1:]], message(0, SAMPLES[:400]), message(600, SAMPLES[600:])]
    assert listen(messages, "--topic", "array/", "-o", rig.folder / "feed.npy")[0] == 0
    expected = SAMPLES.copy()
    expected[400:600] = 0
    np.testing.assert_array_equal(np.load(rig.folder / "feed.npy"), expected)


def test_the_samples_just_after_a_restart_are_recorded(rig, listen):
    assert listen([message(0, SAMPLES[:900]), message(0, SAMPLES[900:])], "-o", rig.folder / "a.npy")[0] == 0
    np.testing.assert_array_equal(np.load(rig.folder / "a.npy"), SAMPLES)


def test_a_recording_of_nothing_is_reported(rig, listen, caplog):
    assert listen([[b"weights/main/", *message(0, SAMPLES)[1:]]], "-o", rig.folder / "a.npy")[0] == 0
    assert "a.npy was not written" in caplog.text


def test_a_gnu_radio_feed_is_recorded(rig, listen):
    messages = [[part.tobytes()] for part in np.array_split(SAMPLES.ravel(), 7)]
    words = ["--format", "gnuradio", "--n-channels", 4, "--vlen", 1, "-o", rig.folder / "feed.npy"]
    assert listen(messages, *words)[0] == 0
    np.testing.assert_array_equal(np.load(rig.folder / "feed.npy"), SAMPLES)


def test_duration_counts_from_the_first_message(rig, cli):
    feed = rig.feed(connect=rig.address("in"))
    feed.send(SAMPLES, size=1000)
    code, output, _ = cli("listen", rig.address("in"), "--bind", "--pattern", "pushpull", "--duration", 0.01)
    assert (code, "1,000 samples" in output) == (0, True)


@pytest.mark.parametrize(
    ("words", "error"),
    [
        (["localhost:5556"], "must look like tcp://"),
        (["-o", "beam.mp3"], "beam.mp3"),
        (["--duration", "0"], "above 0"),
    ],
)
def test_bad_usage_is_refused_before_listening(cli, words, error):
    code, _, said = cli("listen", *words)
    assert code == 2
    assert error in said
