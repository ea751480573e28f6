import contextlib
import re
import subprocess
import tomllib

import numpy as np
import pytest

from tests.conftest import ROOT
from tests.daemon.harness import FRAME, IQ, message, reference, scene
from tests.waiting import PATIENCE_S

PYTHON = "/usr/bin/python3"
READER = """
import sys
import numpy
from gnuradio import blocks, gr, zeromq
top, sink = gr.top_block(), blocks.vector_sink_c(2)
top.connect(zeromq.sub_source(8, 2, sys.argv[1], key="beams"), blocks.head(16, 1024), sink)
top.run()
numpy.save(sys.argv[2], sink.data())
"""
RADIO = """
import sys
import numpy, pmt
from gnuradio import blocks, gr, zeromq
def stamp(item, seconds):
    value = pmt.make_tuple(pmt.from_uint64(int(seconds)), pmt.from_double(seconds % 1))
    return gr.tag_utils.python_to_tag((item, pmt.intern("rx_time"), value, pmt.PMT_F))
samples, shorts = numpy.load(sys.argv[2]), sys.argv[3] == "ci16_le"
top, n = gr.top_block(), samples.shape[1]
vectors = blocks.streams_to_vector(4 if shorts else 8, n)
for k, channel in enumerate(samples.T):
    chain = [blocks.vector_source_c(channel.tolist(), tags=[stamp(0, 2.5), stamp(3000, 2.504)])]
    top.connect(*chain, *[blocks.complex_to_interleaved_short(True, 32768)][:shorts], (vectors, k))
sink = zeromq.push_sink(4 if shorts else 8, n, sys.argv[1], pass_tags=True)
sink.set_max_noutput_items(400)
top.connect(vectors, sink)
top.run()
sys.stdin.read()
"""


@contextlib.contextmanager
def radio(rig, samples, dtype="complex64"):
    """Its clock counts from power-on, and shows that it dropped 1 ms after sample 3000."""
    np.save(rig.folder / "radio.npy", samples)
    command = [PYTHON, "-c", RADIO, rig.address("in"), rig.folder / "radio.npy", dtype]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.mark.parametrize("dtype", ["complex64", "ci16_le"])
def test_an_overflow_in_the_radio_is_a_gap_in_the_beam(rig, require, dtype):
    require("gnuradio")
    config = IQ | {"beam": [{"azimuth_deg": 20, "method": "delay-and-sum"}]}
    samples = scene(3000 + 4 * FRAME)
    samples /= 2 * abs(samples).max()
    tap, daemon = rig.tap(), rig.start(config, source={"format": "gnuradio", "dtype": dtype})
    with radio(rig, samples, dtype):
        indices, beam = tap.read(len(samples))
    np.testing.assert_array_equal(indices, np.r_[:3000, 4000 : 4000 + 4 * FRAME])
    np.testing.assert_allclose(beam, reference(config, samples)[:, 0], atol=1e-4)
    assert not any("time_ns" in header for _, header, _ in tap.messages)
    status = daemon.stop()
    assert (status["samples"]["lost"], status["counters"]["radio_overflows"]) == ({"radio_overflow": 1000}, 1)


def test_five_channels_are_not_beamformed_as_four(rig, require, caplog):
    require("gnuradio")
    daemon = rig.start(source={"format": "gnuradio"})
    with radio(rig, scene(4000, n_channels=5)):
        daemon.wait_for(lambda status: status["counters"].get("malformed_messages", 0) >= 10)
    assert "has 5 complex64 values in an item, not 4" in caplog.text
    assert daemon.stop()["samples"]["processed"] == 0


def test_the_example_flowgraph_gets_its_tone_back_without_the_jammer(rig, require):
    require("gnuradio")
    config = tomllib.loads((ROOT / "configs/gnuradio.toml").read_text())
    config["source"] |= {"connect": rig.address("in"), "queue_s": 600}
    config["sink"][0]["bind"] = rig.address("out")
    daemon = rig.start(config)
    places = ["--feed", rig.address("in"), "--beam", rig.address("out"), "--timeout", str(PATIENCE_S)]
    command = [PYTHON, ROOT / "examples/gnuradio_jammer.py", *places]
    output = subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=2 * PATIENCE_S
    ).stdout
    _, rest_before_db, tone_db, rest_after_db = map(float, re.findall(r"(\S+) dB", output))
    assert abs(rest_before_db - 30) < 0.5
    assert abs(tone_db) < 1
    assert rest_after_db < -6  # Five antennas' noise alone would come to -7 dB.
    status = daemon.stop()
    assert status["samples"]["lost"] == {}
    assert "malformed_messages" not in status["counters"]


def test_a_stock_sub_source_reads_two_beams_under_a_key(rig, require):
    require("gnuradio")
    config = IQ | {"beam": [{"azimuth_deg": a, "method": "delay-and-sum"} for a in (20, -25)]}
    feed = rig.feed()
    rig.start(config, sink={"format": "gnuradio", "pattern": "pubsub", "topic": "beams"})
    frame, path = scene(FRAME), rig.folder / "beams.npy"
    with subprocess.Popen([PYTHON, "-c", READER, rig.address("out"), path]) as reader:
        try:
            # A subscriber misses what comes before it has joined, so the same frame is sent until it is done.
            for index in range(0, 100 * PATIENCE_S * FRAME, FRAME):
                feed.socket.send_multipart(message(index, frame))
                with contextlib.suppress(subprocess.TimeoutExpired):
                    assert reader.wait(0.01) == 0
                    break
        finally:
            reader.kill()
    np.testing.assert_allclose(
        np.load(path).reshape(-1, 2), np.tile(reference(config, frame), (4, 1)), atol=1e-4
    )
