"""The passes over a frame's samples: its covariance and mean, and the beams.

`samples` is always (n_samples, n_sensors), complex64, contiguous, finite and read-only.
"""

from functools import partial

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.kernels.frames import LANES, OVERRUN, ROWS, dot_tile, gram_tile
from rtbf.kernels.threads import Run
from rtbf.types import ComplexArray, RealArray, Samples

_CHUNK = 256
"""So many samples stay in the first-level cache, and are summed in single precision."""
_ROWS_AT_ONCE = 32
_FADE_SAMPLES = 64
_MOST_SENSORS_FOR_SIMD = 32
_MOST_BEAMS_FOR_SIMD = 3


def gram(samples: Samples, out: ComplexArray, precise: bool) -> None:
    """Set `out` to the sum of ``y y^H``, from products in double precision or, sooner, in single."""
    if not precise and len(out) <= _MOST_SENSORS_FOR_SIMD:
        _simd_gram(samples, out)
        return
    values = samples.view(np.float32).astype(float if precise else np.float32, copy=False)
    with np.errstate(all="ignore"):
        _pair_up((values.T @ values).astype(float, copy=False), out)


def gram_in_parts(samples: Samples, out: ComplexArray, precise: bool, *, n_parts: int, run: Run) -> None:
    """Do as `gram` does, in `n_parts` tasks for `run`."""
    parts = np.empty((n_parts, *out.shape), complex)
    run([partial(gram, *pair, precise) for pair in zip(np.array_split(samples, n_parts), parts, strict=True)])
    parts.sum(axis=0, out=out)


def form_beams(samples: Samples, before: ComplexArray, weights: ComplexArray, out: Samples) -> None:
    """Set `out`, (n_samples, n_beams), to ``w^H y``, fading in from the weights `before`.

    Both sets of weights are (n_beams, n_sensors). `before` is overwritten with `weights`.
    """
    done = len(weights) > _MOST_BEAMS_FOR_SIMD
    if done:
        np.dot(samples, weights.T.conj().astype(np.complex64), out)
    _finish_beams(samples, before, weights, out, done)


@kernel
def blend_mean(samples: Samples, keep: float, scale: float, mean: ComplexArray) -> None:
    """Set `mean` to ``keep * mean + scale * sum(y)``."""
    n = len(mean)
    # Many rows side by side make a loop that is long enough to vectorise.
    values, sums = samples.reshape(-1).view(np.float32), np.zeros(2 * n * _ROWS_AT_ONCE, np.float32)
    for start in range(0, len(values), len(sums)):
        rows = values[start : start + len(sums)]
        for i in range(len(rows)):
            sums[i] += rows[i]
    for i in range(n):
        total = 0j
        for row in range(_ROWS_AT_ONCE):
            total += complex(sums[2 * (row * n + i)], sums[2 * (row * n + i) + 1])
        mean[i] = keep * mean[i] + scale * total


@kernel
def _pair_up(products: RealArray, out: ComplexArray) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            real = products[2 * i, 2 * j] + products[2 * i + 1, 2 * j + 1]
            out[i, j] = complex(real, products[2 * i + 1, 2 * j] - products[2 * i, 2 * j + 1])


@kernel
def _rows_for_simd(samples: Samples) -> int:
    """Return how many rows have `OVERRUN` values after them."""
    return max(len(samples) - -(-OVERRUN // (2 * samples.shape[1])), 0)


@kernel
def _simd_gram(samples: Samples, out: ComplexArray) -> None:
    n, n_rows = len(out), _rows_for_simd(samples) // 2 * 2
    tile = np.empty((ROWS, 2, LANES // 2, 2), np.float32)
    values = samples.view(np.float32)
    for i in range(n):
        for j in range(i, n):
            total = 0j
            for t in range(n_rows, len(samples)):
                total += complex(samples[t, i]) * samples[t, j].conjugate()
            out[i, j] = total
    for start in range(0, n_rows, _CHUNK):
        first, count = 2 * n * start, min(_CHUNK, n_rows - start)
        for i in range(0, n, ROWS):
            for j in range(i, n, LANES // 2):
                gram_tile(values, first + 2 * i, first + 2 * j, 2 * n, count // 2, tile)
                for a in range(min(ROWS, n - i)):
                    for b in range(min(LANES // 2, n - j)):
                        real = float(tile[a, 0, b, 0]) + tile[a, 0, b, 1]
                        out[i + a, j + b] += complex(real, float(tile[a, 1, b, 1]) - tile[a, 1, b, 0])
    for i in range(n):
        out[i, i] = out[i, i].real
        for j in range(i):
            out[i, j] = out[j, i].conjugate()


@kernel
def _combine(samples: Samples, weights: ComplexArray, n_wanted: int, taps: RealArray, out: Samples) -> None:
    """Set the first `n_wanted` of `out`, which is contiguous, to ``w^H y``. `taps` is zeroed scratch."""
    n = len(weights)
    for i in range(n):
        vector, lane = divmod(2 * i, LANES)
        taps[vector, 0, lane], taps[vector, 0, lane + 1] = weights[i].real, weights[i].imag
        taps[vector, 1, lane], taps[vector, 1, lane + 1] = -weights[i].imag, weights[i].real
    values, flat = samples.view(np.float32), out.view(np.float32)
    n_rows = min(n_wanted, _rows_for_simd(samples))
    n_rows = n_rows if n_rows >= LANES // 2 else 0
    for start in range(0, n_rows, LANES // 2):
        t = min(start, n_rows - LANES // 2)
        dot_tile(values, 2 * n * t, 2 * n, taps, len(taps), flat, 2 * t)
    for t in range(n_rows, n_wanted):
        total = 0j
        for i in range(n):
            total += weights[i].conjugate() * samples[t, i]
        out[t] = total


@kernel
def _finish_beams(
    samples: Samples, before: ComplexArray, weights: ComplexArray, out: Samples, only_fade: bool
) -> None:
    n_samples, n = samples.shape
    n_fading = min(n_samples, _FADE_SAMPLES)
    taps = np.zeros((-(-2 * n // LANES), 2, LANES), np.float32)
    alone = len(weights) == 1
    column = np.empty(n_fading if alone or only_fade else n_samples, np.complex64)
    for beam in range(len(weights)):
        if alone:
            _combine(samples, weights[beam], n_samples, taps, out.reshape(n_samples))
        elif not only_fade:
            _combine(samples, weights[beam], n_samples, taps, column)
            for t in range(n_samples):
                out[t, beam] = column[t]
        for i in range(n):
            before[beam, i] -= weights[beam, i]
        _combine(samples, before[beam], n_fading, taps, column)
        for t in range(n_fading):
            out[t, beam] += column[t] * np.float32(1.0 - (t + 1.0) / n_fading)
        for i in range(n):
            before[beam, i] = weights[beam, i]
