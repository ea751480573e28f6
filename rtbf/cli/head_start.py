"""Shortens a first replay: a second core compiles the solver, which a stream reaches last."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from rtbf.kernels.compiler import before_compiling, is_cached
from rtbf.kernels.tiles import REAL, to_tiles, to_triangles, zeros


@contextmanager
def head_start() -> Iterator[None]:
    """Nothing depends on the second process: what it has not put into the cache is compiled here."""
    children: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if not children and is_cached() and (os.cpu_count() or 1) > 1:
            nowhere = subprocess.DEVNULL
            with suppress(OSError):
                command = [sys.executable, "-P", "-m", __name__]
                children.append(subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere))

    try:
        with before_compiling(start):
            yield
    finally:
        for child in children:
            child.terminate()
            child.wait()


def _compile_solver() -> None:
    from rtbf.solvers.bins import algorithm
    from rtbf.solvers.certificate import certify
    from rtbf.solvers.warm import warm_steps

    identity, weights = np.eye(2, dtype=complex), np.ones(2, complex)
    warm_steps(identity, identity, 0.1, weights, 0.0, 1)
    certify(identity, identity, 0.1, weights)
    matrix, vector, real = to_triangles(identity[None]), to_tiles(weights[None]), zeros(1, dtype=REAL)
    algorithm.step(
        matrix, real, matrix, real, vector, vector.copy(), real.copy(), 1, 0.05, algorithm.workspace(2)
    )


if __name__ == "__main__":
    _compile_solver()
