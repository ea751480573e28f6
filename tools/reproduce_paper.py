"""Repeat the experiment of Huang and Vorobyov, and write its table and figures. See docs/paper.md."""

import argparse
import csv
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import track
from threadpoolctl import threadpool_limits

import rtbf
from rtbf.array.target import scatter
from rtbf.solvers.algorithm import algorithm_1, margin, power
from rtbf.solvers.backends import make_step
from rtbf.solvers.potdc import LiftedProblem

N_SENSORS, N_SNAPSHOTS, XI = 10, 50, 1e-8
SNRS_DB = (-10, 0, 10, 20, 30, 40, 50)
NATIVE_REPEATS = 20

STYLES = {
    "potdc": ("POTDC, Clarabel", "C3s-"),
    "cvxpy": ("Algorithm 1, Clarabel", "C0o-"),
    "osqp": ("Algorithm 1, OSQP", "C4v-"),
    "native": ("Algorithm 1, native", "C2^-"),
    "certified": ("Algorithm 1, native, certified", "C2x--"),
    "closed_form": ("closed form (2003)", "C1d-"),
    "unprotected": ("gamma = eta = 0", "C7.-"),
    "optimum": ("optimum", "k--"),
    "proven_bound": ("proven bound", "k--"),
    "sdp_bound": ("SDP bound (fewer runs)", "k+:"),
}


def scattered(centre_deg, spread_deg, density):
    """Return the covariance of a scattered source of unit power, on a half-wavelength line."""
    offsets_deg, shares = scatter(spread_deg, density, N_SENSORS / 2)
    rays = np.exp(1j * np.pi * np.outer(np.arange(N_SENSORS), np.sin(np.radians(centre_deg + offsets_deg))))
    return (rays * shares) @ rays.conj().T


def factor(covariance):
    """Return Q with ``Q^H Q = covariance``."""
    values, vectors = np.linalg.eigh(covariance)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.conj().T


def timed(function, repeats=1):
    start = time.process_time()
    for _ in range(repeats):
        result = function()
    return result, 1e3 * (time.process_time() - start) / repeats


class Experiment:
    """The paper's scene, with each general solver's problem compiled once for all runs."""

    def __init__(self):
        self.target = scattered(30, 4, "gaussian")
        self.unwanted = 100 * scattered(10, 10, "uniform") + np.eye(N_SENSORS)
        self.presumed = scattered(34, 6, "gaussian")
        self.q = factor(self.presumed)
        self.eta = 0.5 * np.sqrt(np.trace(self.presumed).real)
        top = self.q[-1].conj()
        self.start = top / margin(self.presumed, self.eta, top)
        self.steps = {solver: make_step(solver, N_SENSORS) for solver in ("cvxpy", "osqp")}
        self.lifted = LiftedProblem(N_SENSORS)

    def run(self, snr_db, rng, with_sdp_bound):
        """Return one run's measurements, keyed by (method, quantity)."""
        target = 10 ** (snr_db / 10) * self.target
        white = rng.standard_normal((N_SNAPSHOTS, N_SENSORS, 2)) @ [1, 1j] / np.sqrt(2)
        snapshots = white @ factor(target + self.unwanted).conj()
        covariance = snapshots.T @ snapshots.conj() / N_SNAPSHOTS
        gamma = 0.1 * np.linalg.norm(covariance)
        problem = covariance + gamma * np.eye(N_SENSORS), self.presumed, self.eta

        def solve(**options):
            solution = rtbf.solve(covariance, self.q, gamma, self.eta, xi=XI, **options)
            return solution.weights, solution.history

        def sinr(weights):
            return power(target, weights) / power(self.unwanted, weights)

        runs = {
            "potdc": timed(lambda: self.lifted.potdc(*problem, self.start, XI)),
            "cvxpy": timed(lambda: algorithm_1(self.steps["cvxpy"], *problem, self.start, XI)),
            "osqp": timed(lambda: algorithm_1(self.steps["osqp"], *problem, self.start, XI)),
            "native": timed(lambda: solve(certify=False), NATIVE_REPEATS),
            "certified": timed(solve, NATIVE_REPEATS),
        }
        best = rtbf.solve(covariance, self.q, gamma, self.eta)
        results = {
            ("proven_bound", "objective"): best.lower_bound,
            ("closed_form", "sinr"): sinr(solve(method="closed-form")[0]),
            ("unprotected", "sinr"): sinr(rtbf.solve(covariance, self.q, 0, 0).weights),
            ("optimum", "sinr"): scipy.linalg.eigvalsh(target, self.unwanted)[-1],
        }
        for method, ((weights, history), cpu_ms) in runs.items():
            results[method, "cpu_ms"] = cpu_ms
            results[method, "steps"] = len(history) - 1
            results[method, "objective"] = history[-1]
            results[method, "gap"] = history[-1] / best.lower_bound - 1
            results[method, "sinr"] = sinr(weights)
        if with_sdp_bound:
            bound = self.lifted.lower_bound(*problem, best.weights)
            results["sdp_bound", "objective"] = bound
            results["sdp_bound", "gap"] = 1 - bound / best.lower_bound
        return results


def measure(n_runs, n_bound_runs, snrs_db, seed):
    """Return the summary: {(method, quantity): a value for each SNR}."""
    experiment, rng = Experiment(), np.random.default_rng(seed)
    experiment.run(0, rng, with_sdp_bound=False)  # Compiles, outside the timings.
    samples = defaultdict(lambda: defaultdict(list))
    # SNRs take turns, so that a change in the machine's load does not tilt the curves.
    jobs = [(run, snr_db) for run in range(n_runs) for snr_db in snrs_db]
    for run, snr_db in track(jobs, "runs", console=Console(stderr=True)):
        for key, value in experiment.run(snr_db, rng, run < n_bound_runs).items():
            samples[key][snr_db].append(value)

    summary = {}
    for (method, quantity), by_snr in samples.items():
        values = np.array(list(by_snr.values()))
        if quantity == "sinr":
            summary[method, "sinr_db"] = 10 * np.log10(values.mean(axis=1))
        elif quantity == "gap":
            summary[method, "worst_gap"] = values.max(axis=1)
        else:
            summary[method, quantity] = values.mean(axis=1)
    return summary


def write_table(path, snrs_db, summary):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["method", "quantity", *(f"snr_{snr_db}_db" for snr_db in snrs_db)])
        writer.writerows([*key, *(f"{value:.7g}" for value in summary[key])] for key in sorted(summary))


def draw(path, snrs_db, summary, *panels):
    """Save one panel for each (quantity, axis label, methods)."""
    figure = Figure(figsize=(5.2 * len(panels), 4.4), layout="constrained")
    for index, (quantity, label, methods) in enumerate(panels):
        axes = figure.add_subplot(1, len(panels), index + 1, xlabel="SNR (dB)", ylabel=label)
        for order, method in enumerate(m for m in methods if (m, quantity) in summary):
            name, style = STYLES[method]
            # Curves that coincide stay visible, because each has smaller marks than the one below it.
            axes.plot(snrs_db, summary[method, quantity], style, label=name, markersize=9 - 1.5 * order)
        axes.set_yscale("linear" if quantity in ("sinr_db", "steps") else "log")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small", frameon=False)
    figure.savefig(path, dpi=110)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("paper-figures"), help="a folder")
    parser.add_argument("--runs", type=int, help="for each SNR (default 100)")
    parser.add_argument("--bound-runs", type=int, help="of those, how many get the SDP bound (default 10)")
    parser.add_argument("--quick", action="store_true", help="3 SNRs, 3 runs, and 1 for the SDP bound")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(argv)
    snrs_db, n_runs, n_bound_runs = (SNRS_DB[::3], 3, 1) if arguments.quick else (SNRS_DB, 100, 10)
    n_runs = n_runs if arguments.runs is None else arguments.runs
    n_bound_runs = n_bound_runs if arguments.bound_runs is None else arguments.bound_runs
    if n_runs < 1 or n_bound_runs < 0 or arguments.seed < 0:
        parser.error("--runs must be at least 1, and --bound-runs and --seed at least 0")
    folder = arguments.output
    folder.mkdir(parents=True, exist_ok=True)

    with threadpool_limits(1):
        summary = measure(n_runs, n_bound_runs, snrs_db, arguments.seed)
    write_table(folder / "paper.csv", snrs_db, summary)
    solvers = ["potdc", "cvxpy", "osqp", "native"]
    figures = {
        "time": [
            ("cpu_ms", "mean CPU time (ms)", [*solvers, "certified"]),
            ("steps", "mean number of steps", solvers),
        ],
        "objective": [
            ("objective", "mean objective of (14)", ["potdc", "cvxpy", "proven_bound", "sdp_bound"]),
            ("worst_gap", "worst relative distance from the proven bound", [*solvers, "sdp_bound"]),
        ],
        "sinr": [
            ("sinr_db", "output SINR (dB)", ["potdc", "native", "closed_form", "unprotected", "optimum"])
        ],
    }
    for name, panels in figures.items():
        draw(folder / f"paper-{name}.png", snrs_db, summary, *panels)
    print(f"wrote paper.csv and {len(figures)} figures to {folder}")


if __name__ == "__main__":
    main()
