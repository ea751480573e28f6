"""Measure what channel errors cost a beam, and what `rtbf calibrate` wins back. See docs/survey.md."""

import argparse
import contextlib
import io
import logging
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rtbf import Beamformer
from rtbf.cli.main import main as rtbf
from rtbf.config.load import load_config
from rtbf.simulator.scene import Scene
from rtbf.simulator.truth import Truth

ERRORS = ((0, 0), (0.5, 5), (1, 10), (2, 20), (3, 45), (3, 180))
"""Standard deviations of each channel's gain in dB and phase in degrees."""
ARRAYS = {
    "10 antennas in a line": """
        signal = { kind = "iq", sample_rate_hz = 1e4 }
        array = { layout = "ula", n_sensors = 10, spacing_wavelengths = 0.5 }""",
    "5 antennas in a circle": """
        signal = { kind = "iq", sample_rate_hz = 1e4 }
        array = { layout = "uca", n_sensors = 5, radius_wavelengths = 0.35 }""",
}
BEAMS = {
    "default": {},
    "paper's tuning": {"tuning": "paper"},
    "MVDR": {"method": "mvdr"},
}
BEACON = {"azimuth_deg": 0, "snr_db": 10}
TARGET, JAMMER = {"azimuth_deg": 30, "snr_db": 10}, {"azimuth_deg": -40, "snr_db": 20}
DURATION_S = 3


def scene_of(config, errors, seed, emitters):
    """The seed settles the channel errors, so scenes with one seed are of the same hardware."""
    source = {"kind": "simulator", "seed": seed, "emitter": emitters}
    source |= {"gain_error_db": errors[0], "phase_error_deg": errors[1]}
    return Scene(load_config(config | {"source": source}))


def losses_db(array, errors, seed, folder):
    """Return how far each beam is below the optimal SINR: (without and with calibration, n_beams)."""
    path, recording, calibration = (folder / name for name in ("array.toml", "beacon.npy", "channels.toml"))
    path.write_text(ARRAYS[array])
    config = load_config(path).to_dict()
    n_samples = round(DURATION_S * config["signal"]["sample_rate_hz"])
    # A later stretch than the one below, so that the two share no noise.
    np.save(recording, scene_of(config, errors, seed, [BEACON]).samples(n_samples, n_samples))
    command = ["calibrate", recording, "-c", path, "--azimuth", BEACON["azimuth_deg"], "-o", calibration]
    with contextlib.redirect_stdout(io.StringIO()):
        if rtbf([str(word) for word in command]):
            raise SystemExit(1)

    scene = scene_of(config, errors, seed, [TARGET, JAMMER])
    samples, losses = scene.samples(0, n_samples), []
    beams = [{"name": name, "azimuth_deg": TARGET["azimuth_deg"]} | keys for name, keys in BEAMS.items()]
    for table in config["array"], config["array"] | {"calibration": calibration}:
        beamformer = Beamformer.from_config(config | {"array": table, "beam": beams})
        beamformer.process(samples)
        truth = Truth(scene, beamformer.setup.frame_samples)
        losses.append([truth.optimal_sinr_db(0) - truth.sinr_db(w, 0) for w in beamformer.weights])
    return np.array(losses)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("calibration.png"), help="the picture")
    parser.add_argument("--runs", type=int, default=10, help="draws of the errors at each level")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    # Beams on an uncalibrated array rightly complain.
    logging.disable(logging.WARNING)
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    labels = [f"{gain_db:g} dB, {phase_deg:g}°" for gain_db, phase_deg in ERRORS]
    print("Median dB below the optimal SINR, without / with calibration")
    for axes, array in zip(figure.subplots(1, len(ARRAYS), sharey=True), ARRAYS, strict=True):
        with tempfile.TemporaryDirectory() as folder:
            runs = [
                [losses_db(array, e, seed, Path(folder)) for seed in range(arguments.runs)] for e in ERRORS
            ]
        medians = np.median(runs, axis=1)
        print(f"{array:<26}" + "".join(f"{name:>16}" for name in BEAMS))
        for label, (raw, calibrated) in zip(labels, medians, strict=True):
            cells = (f"{a:.1f} / {b:.1f}" for a, b in zip(raw, calibrated, strict=True))
            print(f"  {label:<24}" + "".join(f"{cell:>16}" for cell in cells), flush=True)
        for k, name in enumerate(BEAMS):
            axes.plot(labels, medians[:, 0, k], f"C{k}o--", label=f"{name}, uncalibrated", mfc="none")
            axes.plot(labels, medians[:, 1, k], f"C{k}o-", label=f"{name}, calibrated")
        axes.set(title=array, xlabel="channel errors")
        axes.tick_params("x", labelsize="x-small")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("dB below the optimal SINR")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(arguments.output, dpi=100)


if __name__ == "__main__":
    main()
