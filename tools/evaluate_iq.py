"""Measure how far each method falls below the optimal SINR on radio scenes; print Markdown tables.

python -m tools.evaluate_iq [--runs N]
"""

import argparse
import logging

import numpy as np
from rich.progress import track

import rtbf
from tools.iq_scenes import SCENES, channel_errors, coupling, draw, loss_db

SNRS_DB = (-10, 0, 10, 20, 30)
ERRORS = {"calibrated": lambda n, rng: None, "channel errors": channel_errors, "coupling": coupling}
METHODS = {
    "rtbf, default": {},
    "rtbf, paper's tuning": {"tuning": "paper"},
    "loaded MVDR": {"method": "mvdr", "gamma": 10, "spread_deg": 0},
    "MVDR": {"method": "mvdr", "spread_deg": 0},
    "delay-and-sum": {"method": "delay-and-sum"},
}
FRAME, MEMORY, N_FRAMES = 64, 256, 24


def losses_db(scene, errors, n_runs):
    """Return the mean loss, (n_methods, n_snrs). Every method sees the same snapshots."""
    rng = np.random.default_rng(0)
    config = scene.config(frame=FRAME, memory=MEMORY)
    config["beam"] = [scene.beam | beam for beam in METHODS.values()]
    losses = np.empty((n_runs, len(SNRS_DB), len(METHODS)))
    for run, i in np.ndindex(losses.shape[:2]):
        wanted, unwanted = scene.covariances(SNRS_DB[i], errors(len(scene.positions), rng))
        beamformer = rtbf.Beamformer.from_config(config)
        beamformer.process(draw(wanted + unwanted, N_FRAMES * FRAME, rng))
        losses[run, i] = [loss_db(weights, wanted, unwanted) for weights in beamformer.weights[:, 0]]
    return losses.mean(axis=0).T


def print_table(heading, rows):
    print("", "| " + " | ".join(heading) + " |", "|---" * len(heading) + "|", sep="\n")
    for label, values in rows:
        print(f"| {label} | " + " | ".join(f"{value:.1f}" for value in values) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8, help="for each scene, SNR and kind of error")
    n_runs = parser.parse_args().runs
    logging.disable(logging.WARNING)
    losses = np.array(
        [[losses_db(scene, errors, n_runs) for errors in ERRORS.values()] for scene in track(SCENES.values())]
    )
    for title, chosen in ("The paper's scene", losses[0]), ("Mean of all scenes", losses.mean(axis=0)):
        rows = [
            (f"{errors}: {method}", chosen[i, j])
            for i, errors in enumerate(ERRORS)
            for j, method in enumerate(METHODS)
        ]
        print_table([title, *(f"{snr_db} dB" for snr_db in SNRS_DB)], rows)

    behind = (losses[:, :, 0] - losses[:, :, 1]).max(axis=(1, 2))
    worst = np.column_stack([losses[:, :, 0].max(axis=-1), behind])
    print_table(["Default, at its worst SNR", *ERRORS, "behind the paper's"], zip(SCENES, worst, strict=True))


if __name__ == "__main__":
    main()
