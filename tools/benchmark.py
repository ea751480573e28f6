"""Time rtbf beside its baselines, interleaved in one process on one thread; print Markdown tables.

python -m tools.benchmark [ratios] [growth] [threads] [memory] [start-up]
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import rtbf
from tools import baselines
from tools.iq_scenes import SCENES, Emitter, draw, line, steering

N_ROUNDS = 9
RTBF = [sys.executable, "-m", "rtbf"]
PAPER = SCENES["paper"]


def seconds(*jobs):
    """Return each job's median time. Jobs take turns, so that a busy spell hits them all alike."""
    times = np.empty((1 + N_ROUNDS, len(jobs)))
    for i, j in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[j]()
        times[i, j] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def frame_microseconds(blocks, *processors):
    def play(processor):
        for block in blocks:
            processor.process(block)

    return 1e6 * seconds(*(partial(play, processor) for processor in processors)) / len(blocks)


def row(*cells):
    print(
        "| "
        + " | ".join(f"{c:,.{0 if c > 30 else 2}f}" if isinstance(c, float) else str(c) for c in cells)
        + " |"
    )


def heading(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def iq_blocks(n_sensors, frame, n_frames, jammer_deg=(10, 10)):
    """The paper's scene at 20 dB SNR, with an interferer that moves between two azimuths."""
    rng, positions = np.random.default_rng(0), line(n_sensors)
    still = Emitter(30, 20, 4).covariance(positions) + np.eye(n_sensors)
    azimuths_deg = np.linspace(*jammer_deg, n_frames)
    jammers = {a: Emitter(a, 20, 10, density="uniform").covariance(positions) for a in set(azimuths_deg)}
    return [draw(still + jammers[azimuth_deg], frame, rng) for azimuth_deg in azimuths_deg]


def iq_beamformer(n_sensors, frame, tuning, n_beams=1, threads=1):
    beams = [{"azimuth_deg": 34 - 6 * i, "spread_deg": 6, "tuning": tuning} for i in range(n_beams)]
    signal = {"kind": "iq", "sample_rate_hz": 1e6, "frame_samples": frame, "threads": threads}
    array = {"layout": "ula", "n_sensors": n_sensors, "spacing_wavelengths": 0.5}
    return rtbf.Beamformer.from_config({"signal": signal, "array": array, "beam": beams})


def iq_mvdr(n_sensors, n_beams=1):
    return baselines.IqMvdr(steering(line(n_sensors), 34 - 6 * np.arange(n_beams)))


def audio_blocks(n_sensors, n_hops):
    return list(np.random.default_rng(0).standard_normal((n_hops, 256, n_sensors), np.float32))


def audio_beamformer(n_sensors, tuning, n_beams=1, threads=1):
    beams = [{"azimuth_deg": 20 * i, "spread_deg": 5, "tuning": tuning} for i in range(n_beams)]
    signal = {"kind": "audio", "sample_rate_hz": 16000, "frame_samples": 512, "hop_samples": 256}
    array = {"layout": "uca", "n_sensors": n_sensors, "radius_m": 0.05}
    return rtbf.Beamformer.from_config(
        {"signal": signal | {"threads": threads}, "array": array, "beam": beams}
    )


def ratios():
    heading("Job", "rtbf, µs", "baseline, µs", "times as fast")

    def compare(name, ours, theirs):
        row(name, float(ours), float(theirs), float(theirs / ours))

    samples = draw(sum(PAPER.covariances(20)), 50, np.random.default_rng(0)).astype(complex)
    covariance = samples.T @ samples.conj() / 50
    values, vectors = np.linalg.eigh(Emitter(34, 0, 6).covariance(line(10)))
    problem = (
        covariance,
        (vectors * np.sqrt(values.clip(0))).conj().T,
        0.1 * np.linalg.norm(covariance),
        2.5**0.5,
    )
    ours, theirs = 1e6 * seconds(
        lambda: [rtbf.solve(*problem) for _ in range(100)], lambda: baselines.algorithm_1_on_cvxpy(*problem)
    )
    compare("Certified cold solve, 10 sensors, against cvxpy", ours / 100, theirs)

    for frame in 256, 4096:
        tunings = [iq_beamformer(10, frame, tuning) for tuning in ("paper", "auto")]
        blocks = iq_blocks(10, frame, 200)
        paper, auto, mvdr, limit = frame_microseconds(
            blocks, *tunings, iq_mvdr(10), baselines.TwoBlasCalls(10)
        )
        compare(f"IQ, 10 sensors, frame of {frame}, paper's tuning", paper, mvdr)
        compare(f"IQ, 10 sensors, frame of {frame}, default", auto, mvdr)
    compare("The last, against the two BLAS calls alone", auto, limit)
    blocks = iq_blocks(10, 4096, 100, (10, -10))
    times = frame_microseconds(blocks + blocks[::-1], iq_beamformer(10, 4096, "auto"), iq_mvdr(10))
    compare("The same, interferer moving at 50°/s, against MVDR", *times)

    tunings = [audio_beamformer(8, tuning) for tuning in ("paper", "auto")]
    paper, auto, mvdr = frame_microseconds(audio_blocks(8, 200), *tunings, baselines.AudioMvdr(8, 256))
    compare("Audio, 8 microphones, paper's tuning", paper, mvdr)
    compare("Audio, 8 microphones, default", auto, mvdr)


def growth():
    heading("IQ sensors", "beams", "paper's tuning, µs", "default, µs", "NumPy MVDR, µs")
    for n_sensors, n_beams in [(n, 1) for n in (4, 16, 64, 256)] + [(16, 4), (16, 16)]:
        tunings = [iq_beamformer(n_sensors, 4096, tuning, n_beams) for tuning in ("paper", "auto")]
        blocks = iq_blocks(n_sensors, 4096, 64)
        row(
            n_sensors, n_beams, *map(float, frame_microseconds(blocks, *tunings, iq_mvdr(n_sensors, n_beams)))
        )
    heading("Microphones", "beams", "paper's tuning, µs", "default, µs", "NumPy MVDR (one beam), µs")
    for n_sensors, n_beams in [(n, 1) for n in (4, 16, 64)] + [(16, 4), (16, 16)]:
        tunings = [audio_beamformer(n_sensors, tuning, n_beams) for tuning in ("paper", "auto")]
        times = frame_microseconds(audio_blocks(n_sensors, 32), *tunings, baselines.AudioMvdr(n_sensors, 256))
        row(n_sensors, n_beams, *map(float, times))


def threads():
    heading("Default tuning", "one thread, µs", "two, µs", "times as fast")
    jobs = {
        "IQ, 128 sensors, 4 beams": (iq_blocks(128, 4096, 32), partial(iq_beamformer, 128, 4096, "auto", 4)),
        "Audio, 64 microphones": (audio_blocks(64, 16), partial(audio_beamformer, 64, "auto", 1)),
        "Audio, 24 microphones, 4 beams": (audio_blocks(24, 32), partial(audio_beamformer, 24, "auto", 4)),
    }
    for name, (blocks, make) in jobs.items():
        one, two = map(float, frame_microseconds(blocks, make(threads=1), make(threads=2)))
        row(name, one, two, one / two)


def memory():
    heading("Replay of 5 IQ channels, MB", "peak memory, MB")
    block = np.concatenate(iq_blocks(5, 4096, 256))
    flags = ["--array", "kraken-circle", "--spacing", "0.2", "--carrier", "700e6", "--azimuth", "30"]
    # A child's peak counts what it inherits, so a small process stands between this one and rtbf.
    peak = "import os, subprocess, sys; print(os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)[2].ru_maxrss)"
    with tempfile.TemporaryDirectory() as folder:
        recording, output = Path(folder, "in.cf32"), Path(folder, "out.npy")
        for n_blocks in 5, 50:
            with recording.open("wb") as file:
                file.writelines([block.data] * n_blocks)
            command = [sys.executable, "-c", peak, *RTBF, "replay", recording, *flags, "-o", output]
            result = subprocess.run(command, capture_output=True, text=True, check=True)
            if len(np.load(output, mmap_mode="r")) != n_blocks * len(block):
                raise SystemExit(f"the replay failed: {result.stderr}")
            row(n_blocks * block.nbytes / 1e6, int(result.stdout.split()[-1]) * 1024 / 1e6)


def start_up():
    heading("Start-up", "s")
    run = partial(subprocess.run, stdout=subprocess.DEVNULL, check=True)
    ours, theirs = seconds(
        lambda: run([*RTBF, "--help"]), lambda: run([sys.executable, "-c", "import cvxpy"])
    )
    row("`rtbf --help`", float(ours))
    row('`python -c "import cvxpy"`', float(theirs))
    for kind, size in ("iq", "spacing_wavelengths"), ("audio", "spacing_m"):
        array = {"layout": "ula", "n_sensors": 8, size: 0.5}
        config = {
            "signal": {"kind": kind, "sample_rate_hz": 16e3},
            "array": array,
            "beam": [{"azimuth_deg": 0}],
        }
        ready = f"import rtbf; rtbf.Beamformer.from_config({config}).compile_kernels()"
        with tempfile.TemporaryDirectory() as cache:
            for state in "empty", "warm":
                start = time.perf_counter()
                run([sys.executable, "-c", ready], env=os.environ | {"NUMBA_CACHE_DIR": cache})
                row(f"Every {kind} kernel ready, {state} cache", time.perf_counter() - start)


PARTS = {"ratios": ratios, "growth": growth, "threads": threads, "memory": memory, "start-up": start_up}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        for part in parts:
            PARTS[part]()


if __name__ == "__main__":
    main()
