"""Measure how far each method falls below the optimal SINR on radio scenes; print Markdown tables.

python -m tools.evaluate_iq [--captures FOLDER] [--trials N] [--runs N]
"""

import argparse
import logging
from pathlib import Path

import numpy as np
from rich.progress import track

import rtbf
from tools.iq_captures import load_captures
from tools.iq_flaws import RIVALS, random_trial
from tools.iq_scenes import SCENES, channel_errors, coupling, draw, loss_db

SNRS_DB = (-10, 0, 10, 20, 30)
ERRORS = {"calibrated": lambda n, rng: None, "channel errors": channel_errors, "coupling": coupling}
METHODS = {"rtbf, default": {}, "rtbf, paper's tuning": {"tuning": "paper"}} | RIVALS
FRAME, MEMORY, N_FRAMES = 64, 256, 24
FIRST_SEED = 10_000
"""The tuning was developed on lower seeds."""


def print_table(heading, rows):
    print("", "| " + " | ".join(heading) + " |", "|---" * len(heading) + "|", sep="\n")
    for label, cells in rows:
        print(f"| {label} | " + " | ".join(cells) + " |", flush=True)


def summaries(losses, *percentiles):
    """Return a cell for each column of `losses`."""
    return [
        " / ".join(f"{abs(x):.1f}" for x in cell) for cell in np.percentile(losses, percentiles, axis=0).T
    ]


def evaluate_captures(folder):
    captures, beams = load_captures(folder), list(METHODS.values())
    pairs = [(a, b) for a in captures for b in captures if a.is_apart_from(b)][::5]
    rows = {f"Alone ({len(captures)})": [capture.losses_db(beams) for capture in captures]}
    for level_db in 0, 15:
        label = f"Beside another, {level_db} dB stronger ({len(pairs)})"
        rows[label] = [target.losses_db(beams, jammer, level_db) for target, jammer in pairs]
    print_table(["Median / worst", *METHODS], ((k, summaries(v, 50, 100)) for k, v in rows.items()))


def evaluate_flaws(n_trials):
    seeds = range(FIRST_SEED, FIRST_SEED + n_trials)
    losses = np.array([random_trial(seed).losses_db() for seed in track(seeds)])
    heading = ["Median / 90% / 98% / worst", "rtbf, default", *RIVALS]
    print_table(heading, [(f"{n_trials} flawed scenes", summaries(losses, 50, 90, 98, 100))])
    behind = losses[:, 0] - losses[:, 1:].min(axis=1)
    print(
        f"\nOver 3 dB behind the better rival: {np.mean(behind > 3):.1%}; over 10: {np.mean(behind > 10):.1%}"
    )


def white_losses_db(scene, errors, n_runs):
    """Return (n_runs, n_snrs, n_methods). Every method sees the same snapshots."""
    rng = np.random.default_rng(0)
    config = scene.config(frame=FRAME, memory=MEMORY)
    config["beam"] = [
        scene.beam | beam | ({"spread_deg": 0} if name in RIVALS else {}) for name, beam in METHODS.items()
    ]
    losses = np.empty((n_runs, len(SNRS_DB), len(METHODS)))
    for run, i in np.ndindex(losses.shape[:2]):
        wanted, unwanted = scene.covariances(SNRS_DB[i], errors(len(scene.positions), rng))
        beamformer = rtbf.Beamformer.from_config(config)
        beamformer.process(draw(wanted + unwanted, N_FRAMES * FRAME, rng))
        losses[run, i] = [loss_db(weights, wanted, unwanted) for weights in beamformer.weights[:, 0]]
    return losses


def evaluate_white(n_runs):
    losses = np.array(
        [[white_losses_db(s, e, n_runs) for e in ERRORS.values()] for s in track(SCENES.values())]
    )
    rows = [("The paper's scene, calibrated", losses[0, 0])]
    rows += [(f"{len(SCENES)} scenes, {errors}", losses[:, i]) for i, errors in enumerate(ERRORS)]
    cells = ((label, summaries(chosen.reshape(-1, len(METHODS)), 50, 95, 100)) for label, chosen in rows)
    print_table(["Median / 95% / worst", *METHODS], cells)
    worst = losses[..., 0].max(axis=(2, 3))
    print_table(["The default's worst", *ERRORS], zip(SCENES, np.char.mod("%.1f", worst), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--captures", type=Path, help="a folder of real captures; see tools/iq_captures.py")
    parser.add_argument("--trials", type=int, default=1000, help="random flawed scenes")
    parser.add_argument("--runs", type=int, default=1, help="for each white scene, SNR and kind of error")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.captures:
        evaluate_captures(arguments.captures)
    if arguments.trials:
        evaluate_flaws(arguments.trials)
    if arguments.runs:
        evaluate_white(arguments.runs)


if __name__ == "__main__":
    main()
