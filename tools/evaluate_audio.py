"""Measure the intelligibility (STOI) of each method in rooms; print Markdown tables.

python -m tools.evaluate_audio --target 'a*.wav' --talker 'b*.wav' --noise noise.wav [--estick FOLDER]
"""

import argparse
import itertools
import logging
from pathlib import Path

import numpy as np
import scipy.signal
from pystoi import stoi
from rich.console import Console
from rich.progress import track

import rtbf
from tools.audio_scenes import ARRAYS, in_turns, measured, read_sound, simulate, walks

T60S_S = (0.3, 0.5, 0.7)
SPEEDS_DEG_S = (0, 15, 45, 90)
SEED = 2
"""The tuning was developed on other seeds."""
BEAMS = {
    "delay-and-sum": {"method": "delay-and-sum"},
    "loaded MVDR": {"method": "mvdr", "gamma_relative": 0.03},
    "paper's tuning": {"tuning": "paper"},
    "default": {},
}
METHODS = ["microphone", *BEAMS, "oracle"]
MAIN = ["microphone", "delay-and-sum", "default", "oracle"]
TWO = "two talkers"
CONDITIONS = {
    TWO: (1, 0, 0),
    "two talkers, 8° off": (1, 0, 8),
    "target in noise": (0, 1, 0),
    "target alone": (0, 0, 0),
}
"""The levels of the second talker and of the noise, and the pointing error in degrees."""
HARD_ARRAY = "line of 8, 28 cm"


def beamform(scene, samples, beams, error_deg=0):
    aim = {"azimuth_deg": float(scene.azimuth_deg + error_deg)}
    config = {
        "signal": {"kind": "audio", "sample_rate_hz": scene.rate_hz},
        "array": {"positions_m": scene.positions_m.tolist()},
        "beam": [beam if "target" in beam else aim | beam for beam in beams],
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
    """Return the STOI of each of `methods`."""
    talker, noise, error_deg = condition
    samples = scene.target + scene.interference(talker, noise)
    names = [name for name in BEAMS if name in methods]
    outputs = dict(zip(names, beamform(scene, samples, map(BEAMS.get, names), error_deg), strict=True))
    outputs |= {"microphone": samples[:, 0], "oracle": oracle(scene, samples)}
    return {name: stoi(scene.reference, outputs[name], scene.rate_hz) for name in methods}


def leak_db(scene):
    """Return the level of the second talker in a beam whose target never speaks."""
    samples = scene.interference(1, 0)
    return level_db(beamform(scene, samples, [{}]), samples[:, 0])


def score_turns(scene):
    """Score the target's turns. Of three distinct beams, the target's is the one that scores best."""
    samples = scene.target + scene.interference(1, 0.4)
    outputs = beamform(scene, samples, [{}, {"target": "active"}, *[{"target": "distinct"}] * 3])
    microphone, told, active, *distinct = (
        stoi(scene.reference, output + 1e-9, scene.rate_hz) for output in (samples[:, 0], *outputs)
    )
    return {"microphone": microphone, "told": told, "active": active, "distinct": max(distinct)}


def summary(results, methods, judged):
    """Return the means of `methods`, and the least gain over the microphone of each of `judged`."""
    means = [f"{np.mean([result[name] for result in results]):.3f}" for name in methods]
    return means + [
        f"{min(result[name] - result['microphone'] for result in results):+.3f}" for name in judged
    ]


def print_table(heading, rows):
    print("", "| " + " | ".join(heading) + " |", "|---" * len(heading) + "|", sep="\n")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def print_conditions(title, scenes):
    rows = (
        [name, *summary([score(scene, condition) for scene in scenes], METHODS, ["default"])]
        for name, condition in CONDITIONS.items()
    )
    print_table([title, *METHODS, "default's worst"], rows)
    leaks_db = [leak_db(scene) for scene in scenes]
    print(f"\nLeak: {np.mean(leaks_db):.1f} dB, and {max(leaks_db):.1f} dB at worst.")


def print_turns(groups):
    methods = ["microphone", "told", "active", "distinct"]
    rows = (
        [name, *summary(list(map(score_turns, scenes)), methods, methods[2:])]
        for name, scenes in groups.items()
    )
    print_table(["turns", *methods, "active's worst", "distinct's worst"], rows)


def print_walks(sounds):
    def row(scene):
        samples = scene.target + scene.interference(0.5, 0)
        outputs = samples[:, 0], *beamform(scene, samples, [{"track": True}])
        return [f"{stoi(scene.reference, output, scene.rate_hz):.3f}" for output in outputs]

    scenes = zip(SPEEDS_DEG_S, walks(SPEEDS_DEG_S, sounds), strict=True)
    print_table(
        ["degrees a second", "microphone", "tracking"], ([str(v), *row(scene)] for v, scene in scenes)
    )


def hard_cases(room):
    """Yield a label, a scene and a condition."""
    for separation_deg in 20, 10:
        yield f"second talker {separation_deg}° away", room(separation_deg), CONDITIONS[TWO]
    yield "second talker 15 dB louder", room(None), (10**0.75, 0, 0)
    yield "noise 10 dB louder", room(None), (0, 10**0.5, 0)
    for error_deg in 20, 40:
        yield f"target alone, {error_deg}° off", room(None), (0, 0, error_deg)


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

    sounds = [read_sound(pattern, 16000) for pattern in (options.target, options.talker, options.noise)]

    def rooms(sounds):
        cases = track(list(zip(ARRAYS, itertools.cycle(T60S_S))), "rooms", console=Console(stderr=True))
        return [simulate(array, t60_s, 16000, SEED, sounds, options.cache) for array, t60_s in cases]

    def hard_room(separation_deg):
        return simulate(HARD_ARRAY, 0.5, 16000, SEED, sounds, options.cache, separation_deg)

    turns = {}
    if options.estick:
        print_conditions("measured room", list(measured(options.estick, sounds)))
        turns["measured room"] = measured(options.estick, in_turns(sounds))
    print_conditions("simulated rooms", rooms(sounds))
    print_turns(turns | {"simulated rooms": rooms(in_turns(sounds))})
    print_walks(sounds)
    rows = (
        [label, *summary([score(scene, condition, MAIN)], MAIN, [])]
        for label, scene, condition in hard_cases(hard_room)
    )
    print_table([HARD_ARRAY, *MAIN], rows)


if __name__ == "__main__":
    main()
