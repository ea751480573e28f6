#!/usr/bin/python3
"""A GNU Radio flowgraph that sends five jammed antennas to rtbf, and measures the beam that comes back.

Start `rtbf run configs/gnuradio.toml` first. With a real receiver, its channels take the place of `antennas`.
"""

import argparse
import sys
import time

import numpy as np
from gnuradio import analog, blocks, gr, zeromq

RATE_HZ = 200e3
N_ANTENNAS = 5
TONE_HZ = RATE_HZ / 16
TARGET_DEG, JAMMER_DEG = 20, -30
JAMMER_DB = 30
N_SETTLING, N_MEASURED = 1 << 15, 1 << 16


class Flowgraph(gr.top_block):
    def __init__(self, feed_address, beam_address):
        super().__init__("rtbf against a jammer")
        antennas = self.antennas()

        # To rtbf: one item is one snapshot, and the tag header numbers the items.
        snapshots = blocks.streams_to_vector(gr.sizeof_gr_complex, N_ANTENNAS)
        for channel, antenna in enumerate(antennas):
            self.connect(antenna, (snapshots, channel))
        self.connect(
            snapshots, zeromq.pub_sink(gr.sizeof_gr_complex, N_ANTENNAS, feed_address, pass_tags=True)
        )

        # From rtbf: one item is one sample of the beam.
        beam = zeromq.sub_source(gr.sizeof_gr_complex, 1, beam_address, pass_tags=True)

        self.before, self.after = blocks.vector_sink_c(), blocks.vector_sink_c()
        self.connect(antennas[0], self.before)
        self.connect(beam, self.after)

    def antennas(self):
        """Return a block for each antenna of a half-wavelength line: a tone, a jammer and unit noise."""
        tone = blocks.throttle(gr.sizeof_gr_complex, RATE_HZ)
        self.connect(analog.sig_source_c(RATE_HZ, analog.GR_COS_WAVE, TONE_HZ, 1.0), tone)
        jammer = analog.noise_source_c(analog.GR_GAUSSIAN, 10 ** (JAMMER_DB / 20), seed=1)
        antennas = [blocks.add_cc() for _ in range(N_ANTENNAS)]
        for n, antenna in enumerate(antennas):
            for port, (emitter, azimuth_deg) in enumerate([(tone, TARGET_DEG), (jammer, JAMMER_DEG)]):
                phase = np.exp(1j * np.pi * n * np.sin(np.radians(azimuth_deg)))
                self.connect(emitter, blocks.multiply_const_cc(phase), (antenna, port))
            self.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 1.0, seed=2 + n), (antenna, 2))
        return antennas


def describe(sink):
    """The tone has an FFT bin to itself, so all the others hold what is left of the jammer and the noise."""
    power = np.abs(np.fft.fft(sink.data()[-N_MEASURED:]) / N_MEASURED) ** 2
    tone = power[round(TONE_HZ / RATE_HZ * N_MEASURED)]
    return f"tone {10 * np.log10(tone):5.1f} dB, jammer and noise {10 * np.log10(power.sum() - tone):5.1f} dB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feed", default="tcp://127.0.0.1:5555", help="where to publish the antennas")
    parser.add_argument("--beam", default="tcp://127.0.0.1:5556", help="where rtbf publishes the beam")
    parser.add_argument("--timeout", type=float, default=30, help="seconds to wait for the beam")
    arguments = parser.parse_args()

    flowgraph, deadline = Flowgraph(arguments.feed, arguments.beam), time.monotonic() + arguments.timeout
    flowgraph.start()
    while flowgraph.after.nitems_read(0) < N_SETTLING + N_MEASURED and time.monotonic() < deadline:
        time.sleep(0.1)
    flowgraph.stop()
    flowgraph.wait()
    if len(flowgraph.after.data()) < N_SETTLING + N_MEASURED:
        sys.exit(f"no beam came from {arguments.beam}; is rtbf running?")
    print("one antenna:", describe(flowgraph.before))
    print("the beam:   ", describe(flowgraph.after))
    for tag in flowgraph.after.tags():
        print(f"tag {tag.key} = {tag.value} on item {tag.offset}")


if __name__ == "__main__":
    main()
