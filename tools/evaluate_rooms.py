"""What dereverberation and echo cancelling gain: STOI, and with --words the word error rate of a recogniser.

The rooms are simulated and the voices are real. Words are scored against the same recogniser's reading of
the dry speech, so the transcripts are model-labelled. --words needs the extra of that name.
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import pyroomacoustics
import scipy.signal
import soundfile
from pystoi import stoi

import rtbf
from rtbf.array.model import direction

RATE_HZ = 16000
N_SAMPLES = 13 * RATE_HZ
ROOMS = [(n, radius_m, t60_s) for n, radius_m in ((4, 0.032), (6, 0.046), (8, 0.1)) for t60_s in (0.45, 0.7)]
"""Microphones on a circle, its radius, and the reverberation time."""


def read_voices(folder):
    voices = [soundfile.read(path) for path in sorted(folder.iterdir()) if path.suffix in (".flac", ".wav")]
    voices = [
        voice[:N_SAMPLES] for voice, rate_hz in voices if rate_hz == RATE_HZ and len(voice) >= N_SAMPLES
    ]
    if len(voices) < 4:
        raise SystemExit(f"{folder} must hold four or more mono files of 13 s or more, at 16 kHz")
    return [voice / voice.std() for voice in voices]


def responses(positions_m, t60_s, places_m, rng):
    size_m = rng.uniform([5, 5, 2.5], [7.5, 6.5, 3.2])
    centre_m = np.r_[size_m[:2] / 2 + rng.uniform(-0.3, 0.3, 2), 0.9]
    absorption, order = pyroomacoustics.inverse_sabine(t60_s, size_m)
    room = pyroomacoustics.ShoeBox(
        size_m, RATE_HZ, materials=pyroomacoustics.Material(absorption), max_order=min(order, 35)
    )
    room.add_microphone_array((centre_m + positions_m).T)
    for place_m in places_m:
        room.add_source(centre_m + place_m)
    room.compute_rir()
    n_taps = min(len(response) for row in room.rir for response in row)
    return np.array([[response[:n_taps] for response in row] for row in room.rir]).transpose(1, 2, 0)


def through(sound, response):
    return scipy.signal.oaconvolve(sound[:, None], response, axes=0)[: len(sound)]


def scenes(voices, seed):
    """Yield each scene's name, configuration, samples, its remedy, and its second sentence early and dry."""
    rng = np.random.default_rng(seed)
    for n, radius_m, t60_s in ROOMS:
        positions_m, azimuth_deg = radius_m * direction(np.arange(n) * 360 / n), rng.uniform(-180, 180)
        turns_deg = np.array([0, rng.uniform(60, 180), rng.uniform(-180, 180)])
        places_m = np.array([[1.9], [1.7], [0.2]]) * direction(azimuth_deg + turns_deg, [12, 12, -10])
        paths = responses(positions_m, t60_s, places_m, rng)
        first, second, *others = (voices[i] for i in rng.choice(len(voices), 4, replace=False))
        dry, played = np.r_[first, second], np.concatenate(others)
        early = through(dry, paths[0][: np.abs(paths[0][:, 0]).argmax() + RATE_HZ // 20])[N_SAMPLES:, 0]
        late = np.r_[np.zeros(RATE_HZ // 10), played][: len(played)]
        target, talker, echo = (x / x.std() for x in map(through, (dry, played, late), paths))
        target += 0.02 * rng.standard_normal(target.shape)
        config = {
            "signal": {"kind": "audio", "sample_rate_hz": RATE_HZ},
            "array": {"positions_m": positions_m.tolist(), "channels": list(range(n))},
            "beam": [{"azimuth_deg": azimuth_deg}],
        }
        for name, sound, remedy in (
            ("A lone talker", target, {"dereverberation": {}}),
            ("Two talkers", target + talker, {"dereverberation": {}}),
            ("Over a loudspeaker 20 dB louder", target + 10 * echo, {"echo": {"channels": [n]}}),
        ):
            yield name, config, 0.01 * np.c_[sound, played], remedy, early, second


def beam(config, samples):
    beamformer = rtbf.Beamformer.from_config(config)
    return np.concatenate([beamformer.process(samples), beamformer.flush()])[:, 0]


def make_recogniser(model):
    from transformers import pipeline

    recognise = pipeline("automatic-speech-recognition", model)
    return lambda sound: (
        recognise((0.5 * sound / np.abs(sound).max()).astype(np.float32))["text"].lower().split()
    )


def word_errors(said, heard):
    """Return Levenshtein's distance between two lists of words."""
    row = list(range(len(heard) + 1))
    for i, word in enumerate(said, 1):
        above, row = row, [i]
        for j, other in enumerate(heard):
            row.append(min(above[j] + (word != other), above[j + 1] + 1, row[j] + 1))
    return row[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("voices", type=Path, help="a folder of dry speech, such as LibriSpeech's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--words", nargs="?", const="facebook/wav2vec2-base-960h", metavar="MODEL")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    recognise = make_recogniser(arguments.words) if arguments.words else lambda _: []

    results = {}
    for name, config, samples, remedy, early, dry in scenes(read_voices(arguments.voices), arguments.seed):
        outputs = [
            x[N_SAMPLES:] for x in (samples[:, 0], beam(config, samples), beam(config | remedy, samples))
        ]
        said = recognise(dry)
        results.setdefault(name, []).append(
            [(stoi(early, x, RATE_HZ), word_errors(said, recognise(x)), len(said)) for x in outputs]
        )
    print("| | One microphone | The beam | With the remedy |\n|---|---|---|---|")
    for name, rows in results.items():
        scores, errors, n_words = np.moveaxis(rows, -1, 0)
        cells = (
            f"{mean:.3f} ({worst:.3f})" for mean, worst in zip(scores.mean(0), scores.min(0), strict=True)
        )
        print(f"| {name}: STOI, mean (worst) | {' | '.join(cells)} |")
        if arguments.words:
            cells = (f"{share:.0%}" for share in errors.sum(0) / n_words.sum(0))
            print(f"| {name}: errors in {n_words[:, 0].sum():.0f} words | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
