"""Step (19) as the general solvers see it: in real variables, and free of units."""

from dataclasses import dataclass

import numpy as np

from rtbf.errors import SolverError
from rtbf.types import ComplexArray, RealArray


def real_vector(vector: ComplexArray) -> RealArray:
    """Stack real on imaginary parts along the last axis, so that ``Re(a^H b)`` is a dot product."""
    return np.concatenate([vector.real, vector.imag], axis=-1)


def complex_vector(vector: RealArray) -> ComplexArray:
    """Undo `real_vector`."""
    half = len(vector) // 2
    return np.asarray(vector[:half] + 1j * vector[half:])


def real_matrix(matrix: ComplexArray) -> RealArray:
    """Return the matrix that acts on `real_vector(v)` as `matrix` acts on v."""
    return np.concatenate([real_vector(matrix.conj()), real_vector(1j * matrix.conj())])


def lower_factor(matrix: RealArray) -> RealArray:
    """Return the Cholesky factor, or raise SolverError."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError as error:
        raise SolverError("the loaded covariance is not positive definite") from error


def capacity_for(n_rows: int) -> int:
    """Round a working set's size up, so that a few compiled problems serve all sizes."""
    return max(16, 1 << (n_rows - 1).bit_length()) if n_rows else 0


@dataclass(frozen=True)
class ScaledStep:
    """Minimise ``x^T quadratic x`` subject to ``look^T x - eta ||x|| >= 1``.

    At `start`, the previous iterate, the norm, the objective and the left-hand side are all 1.
    """

    quadratic: RealArray
    look: RealArray
    eta: float
    start: RealArray

    @classmethod
    def around(
        cls, loaded: ComplexArray, signal: ComplexArray, eta: float, direction: ComplexArray
    ) -> "ScaledStep":
        """Linearise (14) at a feasible `direction` of unit norm."""
        product = signal @ direction
        gain = float(np.sqrt(np.vdot(direction, product).real))
        power = np.vdot(direction, loaded @ direction).real if np.isfinite(loaded).all() else np.nan
        if not power > 0:
            raise SolverError("the loaded covariance is not finite and positive definite")
        look = real_vector(product) / (gain * (gain - eta))
        return cls(real_matrix(loaded / power), look, eta / (gain - eta), real_vector(direction))

    def margin(self, x: RealArray) -> float:
        """Return the constraint's left-hand side."""
        return float(self.look @ x - self.eta * np.linalg.norm(x))
