import contextlib
import re
import subprocess
import tomllib

import numpy as np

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
