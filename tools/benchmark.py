"""Time rtbf beside its baselines, interleaved in one process on one thread; print Markdown tables.

python -m tools.benchmark [ratios] [growth] [threads] [memory] [start-up] [--against CHECKOUT]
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
import psutil
import soundfile
from threadpoolctl import threadpool_limits

import rtbf
from tools import baselines
from tools.workloads import (
    HOP,
    RATE_HZ,
    audio_beamformer,
    iq_beamformer,
    meeting,
    speech,
    steering,
    told,
    transmitters,
)

N_ROUNDS = 5
RTBF = [sys.executable, "-m", "rtbf"]
AT_22 = [{"azimuth_deg": 22}]
DISTINCT = {"target": "distinct"}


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


def iq_mvdr(n_sensors, n_beams=1):
    return baselines.IqMvdr(steering(n_sensors, 22 - 6 * np.arange(n_beams)))


def compare(name, ours, theirs):
    row(name, float(ours), float(theirs), float(theirs / ours))


def ratios():
    heading("Job", "rtbf, µs", "baseline, µs", "times as fast")
    (samples,) = transmitters(10, 1, frame=48)
    covariance = (samples.T @ samples.conj()).astype(complex) / 48
    q = steering(10, np.linspace(14, 34, 9)).conj().T / 3
    problem = covariance, q, 0.1 * np.linalg.norm(covariance), 2.5**0.5
    ours, theirs = 1e6 * seconds(
        lambda: [rtbf.solve(*problem) for _ in range(100)], lambda: baselines.algorithm_1_on_cvxpy(*problem)
    )
    compare("Certified cold solve, 10 sensors, against cvxpy", ours / 100, theirs)

    for name, beams, scene, signal in (
        ("two transmitters", AT_22, {}, {}),
        ("the paper's tuning", [AT_22[0] | {"tuning": "paper"}], {}, {}),
        ("frames of 256", AT_22, {"frame": 256}, {"frame": 256}),
        ("a jammer at 120°/s", AT_22, {"sweep_deg": -20}, {}),
        ("a beam for each transmitter", [DISTINCT] * 2, {}, {}),
        ("32 subbands", AT_22, {}, {"subbands": 32}),
    ):
        ours = iq_beamformer(10, beams, **signal)
        compare(
            f"10 antennas, {name}", *frame_microseconds(transmitters(10, 200, **scene), ours, iq_mvdr(10))
        )

    mvdr = baselines.AudioMvdr(8, HOP)
    for name, beams, tables in (
        ("one beam", told(1), {}),
        ("the paper's tuning", told(1, tuning="paper"), {}),
        ("four beams", told(4), {}),
        ("the active talker", [], {}),
        ("a beam for each of four sources", [DISTINCT] * 4, {}),
        ("one beam, dereverberation", told(1), {"dereverberation": {}}),
    ):
        compare(
            f"8 microphones, {name}",
            *frame_microseconds(speech(8), audio_beamformer(8, beams, **tables), mvdr),
        )
    ours, hops = audio_beamformer(8, told(1), echo={"channels": [8]}), speech(8)
    times = seconds(lambda: list(map(ours.process, meeting(8))), lambda: list(map(mvdr.process, hops)))
    compare("8 microphones, one beam, echo", *(1e6 * times / len(hops)))


def growth():
    heading("Job", "rtbf, µs", "NumPy MVDR, µs", "times as fast")
    for n_sensors, n_sources, n_beams in (4, 2, 1), (32, 2, 1), (32, 20, 1), (32, 2, 16), (128, 2, 1):
        blocks = transmitters(n_sensors, 48, np.r_[20, np.linspace(-70, 5, n_sources - 1)])
        ours = iq_beamformer(n_sensors, [{"azimuth_deg": 22 - 6 * i} for i in range(n_beams)])
        times = frame_microseconds(blocks, ours, iq_mvdr(n_sensors, n_beams))
        compare(f"{n_sensors} antennas, {n_sources} sources, {n_beams} beams", *times)
    for n_subbands in 32, 320:
        ours = iq_beamformer(5, AT_22, frame=None, subbands=n_subbands)
        compare(
            f"5 antennas, {n_subbands} subbands", *frame_microseconds(transmitters(5, 200), ours, iq_mvdr(5))
        )
    for n_sensors, n_beams in (4, 1), (16, 1), (16, 10):
        ours, mvdr = audio_beamformer(n_sensors, told(n_beams)), baselines.AudioMvdr(n_sensors, HOP)
        compare(
            f"{n_sensors} microphones, {n_beams} beams",
            *frame_microseconds(speech(n_sensors)[:500], ours, mvdr),
        )


def threads():
    heading("Default tuning", "one thread, µs", "two, µs", "times as fast")
    jobs = {
        "128 antennas": (transmitters(128, 32), partial(iq_beamformer, 128, AT_22)),
        "32 microphones, 4 beams": (speech(32)[:300], partial(audio_beamformer, 32, told(4))),
    }
    for name, (blocks, make) in jobs.items():
        one, two = map(float, frame_microseconds(blocks, make(threads=1), make(threads=2)))
        row(name, one, two, one / two)


def long_streams():
    """Every stretch has its sources in new places, so that old ones are forgotten and new ones born."""
    heading("Stream", "tenth", "last source id", "memory, MB", "CPU seconds")
    hops, scenes = speech(8), [transmitters(5, 50, np.array([-50, 0, 40]) + 3 * k, seed=k) for k in range(8)]
    streams = {
        "30 minutes of meetings": (audio_beamformer(8, [DISTINCT] * 4), lambda k: np.roll(hops, k, axis=2)),
        "100 radio scenes": (iq_beamformer(5, [DISTINCT] * 3), lambda k: scenes[k % 8]),
    }
    for name, (beamformer, stretch) in streams.items():
        for tenth in range(10):
            start_s = time.process_time()
            for k in range(10 * tenth, 10 * tenth + 10):
                for block in stretch(k):
                    beamformer.process(block)
            if tenth in (1, 9):
                last_id = max(source["id"] for source in beamformer.status()["sources"])
                row(
                    name,
                    tenth + 1,
                    last_id,
                    psutil.Process().memory_info().rss / 1e6,
                    time.process_time() - start_s,
                )


def memory():
    long_streams()
    heading("Replay of 5 IQ channels, MB", "peak memory, MB")
    block = np.concatenate(transmitters(5, 256))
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


def start_up(against=None):
    heading("Seconds", "first", "later", *(["first, in the other checkout"] if against else []))
    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(Path(folder, "talk.wav"), np.concatenate(speech(4)[:400]), RATE_HZ)
        np.save(Path(folder, "radio.npy"), np.concatenate(transmitters(5, 20)))

        def replay(checkout, cache, arguments):
            environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/{cache}", "PYTHONPATH": str(checkout)}
            command = [*RTBF, "replay", *arguments.split(), "--azimuth", "30", "-o", "out.npy"]
            start_s = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
            return time.perf_counter() - start_s

        here = Path(rtbf.__file__).parents[1]
        for kind, arguments in (
            ("audio", "talk.wav --array respeaker-hat-4"),
            ("IQ", "radio.npy --array kraken-line --spacing 0.15 --carrier 1e9"),
        ):
            times = [replay(here, kind, arguments) for _ in range(2)]
            row(
                f"A short {kind} replay",
                *times,
                *([replay(against.resolve(), f"other-{kind}", arguments)] if against else []),
            )


PARTS = {"ratios": ratios, "growth": growth, "threads": threads, "memory": memory, "start-up": start_up}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; all by default")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="also time its first start")
    arguments = parser.parse_args()
    parts = arguments.parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        for part in parts:
            PARTS[part](*[arguments.against] * (part == "start-up"))


if __name__ == "__main__":
    main()
