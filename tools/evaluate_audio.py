"""Measure the intelligibility (STOI) of each method in rooms; print Markdown tables.

python -m tools.evaluate_audio --target 'a*.wav' --talker 'b*.wav' --noise noise.wav [--estick FOLDER]
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import scipy.signal
from pystoi import stoi
from rich.console import Console
from rich.progress import track

import rtbf
from tools.audio_scenes import ARRAYS, measured, read_sound, simulate

T60S_S = (0.25, 0.5, 0.9)
SEED = 2
"""The tuning was developed on other seeds."""
BEAMS = {
    "delay-and-sum": {"method": "delay-and-sum"},
    "MVDR": {"method": "mvdr"},
    "loaded MVDR": {"method": "mvdr", "gamma_relative": 0.03},
    "paper's tuning": {"tuning": "paper"},
    "default": {},
    "post-filter": {"post_filter": True},
}
METHODS = ["microphone", *BEAMS, "oracle"]
MAIN = ["microphone", "delay-and-sum", "default", "oracle"]
TWO, ALONE = "two talkers", "target alone"
CONDITIONS = {
    TWO: (1, 0, 0),
    "two talkers, 8° off": (1, 0, 8),
    "target in noise": (0, 1, 0),
    ALONE: (0, 0, 0),
}
"""The levels of the second talker and of the noise, and the pointing error in degrees."""
HARD_ARRAY = "line of 8, 28 cm"


def beamform(scene, samples, beams, error_deg=0):
    config = {
        "signal": {"kind": "audio", "sample_rate_hz": scene.rate_hz},
        "array": {"positions_m": scene.positions_m.tolist()},
        "beam": [{"azimuth_deg": float(scene.azimuth_deg + error_deg)} | beam for beam in beams],
    }
    beamformer = rtbf.Beamformer.from_config(config)
    return np.concatenate([beamformer.process(samples), beamformer.flush()]).T


def oracle(scene, samples):
    """Return the fixed weights' best: a least-squares fit, in each bin, to the true reference signal."""
    frame = round(0.064 * scene.rate_hz)
    stft = scipy.signal.ShortTimeFFT(scipy.signal.windows.cosine(frame), frame // 4, scene.rate_hz)
    y, wanted = stft.stft(samples, axis=0), stft.stft(scene.reference)
    weights = np.linalg.solve(y @ y.conj().mT, y @ wanted.conj()[..., None])
    return stft.istft((weights.conj() * y).sum(axis=1), k1=len(samples))


def level_db(output, microphone):
    return 20 * np.log10(output.std() / microphone.std())


def score(scene, condition, methods=METHODS):
    """Return the STOI of each of `methods`, and the default beam's level over the target's."""
    talker, noise, error_deg = condition
    samples = scene.target + scene.interference(talker, noise)
    names = [name for name in BEAMS if name in methods]
    outputs = dict(zip(names, beamform(scene, samples, map(BEAMS.get, names), error_deg), strict=True))
    outputs |= {"microphone": samples[:, 0], "oracle": oracle(scene, samples)}
    scores = {name: stoi(scene.reference, outputs[name], scene.rate_hz) for name in methods}
    return scores | {"level": level_db(outputs["default"], scene.target[:, 0])}


def score_all(scene):
    without_target = scene.interference(1, 0)
    leak_db = level_db(beamform(scene, without_target, [{}]), without_target[:, 0])
    return {name: score(scene, condition) for name, condition in CONDITIONS.items()} | {"leak": leak_db}


def means(results, condition, methods):
    return [f"{np.mean([result[condition][name] for result in results]):.3f}" for name in methods]


def print_table(heading, rows):
    print("", "| " + " | ".join(heading) + " |", "|---" * len(heading) + "|", sep="\n")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def print_conditions(title, results):
    print_table([title, *METHODS], ([name, *means(results, name, METHODS)] for name in CONDITIONS))


def print_groups(title, groups):
    def row(results):
        levels_db = np.mean([[result[ALONE]["level"], result["leak"]] for result in results], axis=0)
        alone = means(results, ALONE, ["microphone", "default"])
        return [*means(results, TWO, MAIN), *alone, *(f"{value:.1f}" for value in levels_db)]

    heading = [title, *MAIN, "alone: microphone", "alone: default", "level, dB", "leak, dB"]
    print_table(heading, ([name, *row(results)] for name, results in groups.items()))


def hard_cases(room):
    """Yield a label, scenes and a condition."""
    for separation_deg in (20, 10, 0):
        scenes = [room(HARD_ARRAY, t60_s, separation_deg=separation_deg) for t60_s in T60S_S]
        yield f"second talker {separation_deg}° away", scenes, CONDITIONS[TWO]
    scenes = [room(HARD_ARRAY, t60_s) for t60_s in T60S_S]
    yield "second talker 15 dB louder", scenes, (10**0.75, 0, 0)
    yield "two talkers, 25° off", scenes, (1, 0, 25)
    yield "target alone, 25° off", scenes, (0, 0, 25)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("target", "talker", "noise"):
        parser.add_argument(f"--{name}", required=True, help="dry mono recordings, as a glob pattern")
    parser.add_argument("--estick", type=Path, help="a folder of rir_src1.wav ... rir_src9.wav and meta.json")
    parser.add_argument(
        "--cache", type=Path, default=Path("build/rooms"), help="where simulated rooms are kept"
    )
    options = parser.parse_args()
    logging.disable(logging.WARNING)

    def sounds(rate_hz):
        return [read_sound(pattern, rate_hz) for pattern in (options.target, options.talker, options.noise)]

    def room(array, t60_s, rate_hz=16000, separation_deg=None):
        return simulate(array, t60_s, rate_hz, SEED, sounds(rate_hz), options.cache, separation_deg)

    cases = [(array, t60_s) for array in ARRAYS for t60_s in T60S_S]
    results = {case: score_all(room(*case)) for case in track(cases, "rooms", console=Console(stderr=True))}
    print_conditions("simulated rooms", list(results.values()))
    if options.estick:
        print_conditions(
            "measured room", [score_all(scene) for scene in measured(options.estick, sounds(16000))]
        )
    groups = {array: [results[array, t60_s] for t60_s in T60S_S] for array in ARRAYS}
    groups["circle of 6, 9 cm, 48 kHz"] = [
        score_all(room("circle of 6, 9 cm", t60_s, 48000)) for t60_s in T60S_S
    ]
    groups |= {f"all at T60 = {t60_s} s": [results[array, t60_s] for array in ARRAYS] for t60_s in T60S_S}
    print_groups("array", groups)
    rows = (
        [label, *means([{TWO: score(scene, condition, MAIN)} for scene in scenes], TWO, MAIN)]
        for label, scenes, condition in hard_cases(room)
    )
    print_table([HARD_ARRAY, *MAIN], rows)
    gains = [result[TWO]["default"] - result[TWO]["delay-and-sum"] for result in results.values()]
    changes = [result[ALONE]["default"] - result[ALONE]["microphone"] for result in results.values()]
    print(f"\nWorst simulated scene: {min(gains):+.3f} over delay-and-sum, {min(changes):+.3f} alone.")


if __name__ == "__main__":
    main()
