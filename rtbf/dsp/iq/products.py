"""The two passes over a frame's samples: its covariance, and the beams."""

import numpy as np

from rtbf.jit import kernel
from rtbf.types import ComplexArray, RealArray, Samples


def gram(samples: Samples, out: ComplexArray, precise: bool) -> None:
    """Set `out` to the sum of ``y y^H``, from products in double precision or, sooner, in single."""
    values = samples.view(np.float32)
    if precise:
        values = values.astype(float)
    with np.errstate(all="ignore"):
        _pair_up((values.T @ values).astype(float), out)


@kernel
def _pair_up(products: RealArray, out: ComplexArray) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            real = products[2 * i, 2 * j] + products[2 * i + 1, 2 * j + 1]
            out[i, j] = complex(real, products[2 * i + 1, 2 * j] - products[2 * i, 2 * j + 1])


def form_beams(samples: Samples, before: ComplexArray, weights: ComplexArray, out: Samples) -> None:
    """Set `out` to ``w^H y``, fading in from the weights `before`, which become `weights`."""
    np.dot(samples, weights.T.conj().astype(np.complex64), out)
    _fade(samples, before, weights, out)


@kernel
def _fade(samples: Samples, before: ComplexArray, weights: ComplexArray, out: Samples) -> None:
    n_fading = min(len(samples), 64)
    for beam in range(len(weights)):
        for t in range(n_fading):
            change = 0j
            for i in range(samples.shape[1]):
                change += (before[beam, i] - weights[beam, i]).conjugate() * samples[t, i]
            out[t, beam] += change * (1.0 - (t + 1.0) / n_fading)
        for i in range(samples.shape[1]):
            before[beam, i] = weights[beam, i]
