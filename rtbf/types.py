"""Array aliases. They name the kind of number; docstrings give shapes and, where it matters, width."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

BoolArray: TypeAlias = NDArray[np.bool_]
IntArray: TypeAlias = NDArray[np.integer[Any]]
RealArray: TypeAlias = NDArray[np.floating[Any]]
ComplexArray: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Samples: TypeAlias = NDArray[Any]
"""(n_samples, n_channels): complex for IQ, real for audio."""
