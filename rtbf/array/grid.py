"""The one grid of directions: all that an array can tell apart, without mirror images."""

import math

import numpy as np

from rtbf.array.model import direction
from rtbf.types import RealArray

_RING_STEPS = 1.4


def cover(axes: RealArray, step: float) -> RealArray:
    """Return unit vectors (n, 3) that lie about `step` apart, as seen by an array that extends along `axes`.

    A line gets one for each cone about it, and a plane gets rings from its own horizon inwards.
    """
    frame: RealArray = np.linalg.svd(axes)[2]
    if len(axes) == 1:
        return direction(np.linspace(0, 180, math.ceil(np.pi / step) + 1)) @ frame
    if len(axes) == 2:
        elevations = np.arccos(np.arange(1, 0, -_RING_STEPS * step))
        frame[2] *= math.copysign(1, frame[2] @ [1e-3, 1e-6, 1])
    else:
        elevations = np.linspace(-np.pi / 2, np.pi / 2, 2 * math.ceil(np.pi / 2 / (_RING_STEPS * step)) + 1)
        frame = np.eye(3)
    sizes = np.ceil(2 * np.pi * np.cos(elevations) / step - 0.1).clip(1)
    rings = [
        direction(np.arange(n) * 360 / n, up) for n, up in zip(sizes, np.degrees(elevations), strict=True)
    ]
    return np.asarray(np.concatenate(rings) @ frame)
