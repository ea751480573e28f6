"""Random instances of problem (14), and plain NumPy twins of the kernels."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize


class Problem(NamedTuple):
    loaded: np.ndarray
    q: np.ndarray
    eta: float

    @property
    def signal(self):
        return hermitian(self.q.conj().T @ self.q)

    def margin(self, w):
        return np.linalg.norm(self.q @ w) - self.eta * np.linalg.norm(w)

    def objective(self, w):
        """Return the objective of `w` made tight, or infinity if no multiple of it is feasible."""
        margin = self.margin(w)
        return np.vdot(w, self.loaded @ w).real / margin**2 if margin > 0 else np.inf

    def top(self):
        return np.linalg.svd(self.q)[2][0].conj()


def hermitian(matrix):
    return np.ascontiguousarray((matrix + matrix.conj().T) / 2)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def unitary(rng, n):
    return np.linalg.qr(gaussian(rng, n, n))[0]


def random_problem(rng, n=None, decades=7, units=30):
    """Draw any size, rank and units, a condition number up to 10^decades, and eta from 0 to its limit."""
    n = n or int(rng.integers(2, 65))
    basis = unitary(rng, n)
    powers = 10 ** (-rng.uniform(0, decades) * np.r_[0, 1, rng.random(n)][:n])
    loaded = hermitian((basis * powers) @ basis.conj().T) * 10 ** rng.uniform(-units, units)
    rank = int(rng.choice([1, n, rng.integers(1, n + 1)]))
    q = gaussian(rng, rank, n) * 10 ** (-rng.uniform(0, 3) * rng.random((rank, 1)))
    if rng.random() < 0.3:
        # A signal that is strong where A is strong makes for several local optima.
        q = q @ (basis * powers ** rng.uniform(0, 0.5)) @ basis.conj().T
    q *= 10 ** rng.uniform(-units / 2, units / 2)
    fractions = [0, 10 ** rng.uniform(-8, -1), rng.random(), 1 - 10 ** rng.uniform(-5, -1)]
    return Problem(loaded, q, rng.choice(fractions, p=[0.1, 0.15, 0.55, 0.2]) * np.linalg.norm(q, 2))


def twin_step(problem, w):
    """Step (19) by diagonalising A and bracketing the secular equation."""
    c = problem.signal @ w / np.linalg.norm(problem.q @ w)
    values, vectors = np.linalg.eigh(problem.loaded)
    values, rotated, eta = values / values[-1], vectors.conj().T @ c, problem.eta
    mu = 0
    if eta > 0:
        ratio = eta / (np.linalg.norm(c) - eta)
        mu = scipy.optimize.brentq(
            lambda mu: mu * np.linalg.norm(rotated / (values + mu)) / eta - 1,
            0.5 * values[0] * ratio,
            2 * ratio,
            xtol=1e-300,
            maxiter=500,
        )
    x = vectors @ (rotated / (values + mu))
    return x / problem.margin(x)


def twin_optimum(problem):
    """The optimum by a scan over s of (1 - 1/s) lmax(A^-1 (Rs - s eta^2 I)), refined at each peak."""
    signal, identity = problem.signal, np.eye(len(problem.loaded))

    def loss(log_excess):
        s = 1 + np.exp(log_excess)
        pencil = signal - s * problem.eta**2 * identity
        return -(1 - 1 / s) * scipy.linalg.eigvalsh(pencil, problem.loaded)[-1]

    span = np.linalg.norm(problem.q, 2) ** 2 / problem.eta**2 - 1 if problem.eta else np.exp(80)
    grid = np.log(span) + np.linspace(-25, 0, 250)
    losses = np.array([loss(point) for point in grid])
    peaks = np.flatnonzero((losses[1:-1] < losses[:-2]) & (losses[1:-1] <= losses[2:]))
    refined = [
        scipy.optimize.minimize_scalar(loss, bounds=grid[[i, i + 2]], options={"xatol": 1e-9}).fun
        for i in sorted(peaks, key=lambda i: losses[i + 1])[:5]
    ]
    return -1 / min([*refined, losses.min()])


def known_optima():
    """Return {name: (R, Q, gamma, eta, optimum)}. In a trap, Algorithm 1 stops at a local optimum."""
    with np.load(Path(__file__).with_name("known_optima.npz")) as stored:
        return {
            str(name): (stored[f"{name}_R"], stored[f"{name}_Q"], *stored[f"{name}_gamma_eta_optimum"])
            for name in stored["names"]
        }
