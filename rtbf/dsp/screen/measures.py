"""The per-hop measurements behind `Screen`.

`values` is a hop seen as float32, (n_samples, n_sensors * parts), where a complex sample has two parts.
"""

import numpy as np

from rtbf.kernels.compiler import kernel
from rtbf.types import IntArray, RealArray

OK, FAINT, DEAD, STUCK, DUPLICATED = range(5)

FAINT_RATIO = 1e-2
_REVIVED_RATIO = 8.0
_LEVEL_SMOOTHING = 0.1


@kernel
def peak_magnitude(values: RealArray) -> float:
    """Return the largest magnitude, or NaN if there is one."""
    # Without the sign, floats order as their bits do, NaN highest; an integer maximum vectorises.
    highest = np.int32(0)
    flat = values.reshape(-1).view(np.int32)
    for i in range(flat.size):
        highest = max(highest, np.int32(flat[i] & 0x7FFFFFFF))
    return float(np.int32(highest).view(np.float32))


@kernel
def count_clipped(values: RealArray, peak: float, counts: IntArray) -> bool:
    """Return whether values pile up at `peak`, and if so fill `counts` with each sensor's share.

    No full scale is assumed. A clipped signal has more values at its peak than just below it, by more
    than the chance of a few 8-bit samples; and unlike a square wave, it has some just below.
    """
    at, below = np.float32(0.9999 * peak), np.float32(0.97 * peak)
    flat = values.reshape(-1)
    n_at = n_near = np.int32(0)
    for i in range(flat.size):
        n_at = np.int32(n_at + np.int32(abs(flat[i]) >= at))
        n_near = np.int32(n_near + np.int32(abs(flat[i]) > below))
    n_below = n_near - n_at
    if n_below == 0 or n_at < 1.5 * n_below + 3 * np.sqrt(n_near):
        return False
    parts, n_clipped = values.shape[1] // counts.size, 0
    for sensor in range(counts.size):
        count = 0
        for column in range(sensor * parts, (sensor + 1) * parts):
            for n in range(len(values)):
                count += abs(values[n, column]) >= at
        counts[sensor] = count if count >= 3 else 0
        n_clipped += counts[sensor]
    return bool(n_below < n_clipped)


@kernel
def judge_channels(
    probe: RealArray, patience: IntArray, measures: RealArray, ledger: IntArray, scratch: RealArray
) -> bool:
    """Weigh the evidence of a few samples, and return whether any sensor changed state.

    Parameters
    ----------
    probe : (n_samples, n_sensors * parts)
    patience : (2,)
        How many probes in a row take a sensor out, and how many bring it back.
    measures : (2, n_sensors)
        Updated: smoothed power; the variance that each sensor had when its state last changed.
    ledger : (3, n_sensors)
        Updated: state; probes in a row that contradict it; the twin of a duplicated sensor.
    scratch : (3, n_sensors * parts)
    """
    level, faint_variance = measures[0], measures[1]
    state, streak, twin = ledger[0], ledger[1], ledger[2]
    variance, power = scratch[0, : state.size], scratch[1, : state.size]
    _measure(probe, scratch, state.size)
    typical = _upper_median(variance)
    any_moving = False
    for sensor in range(state.size):
        any_moving |= 0 < variance[sensor] < np.inf
        if power[sensor] < np.inf:
            level[sensor] += _LEVEL_SMOOTHING * (power[sensor] - level[sensor]) + 1e-300
    # In silence no sensor can be told from another.
    if not any_moving:
        return False

    changed = False
    for sensor in range(state.size):
        seen = OK
        other = _find_twin(probe, variance, sensor)
        if variance[sensor] == 0 and power[sensor] > 0:
            seen = STUCK
        elif not 0 < variance[sensor] < np.inf:
            seen = DEAD
        elif variance[sensor] < FAINT_RATIO * typical:
            seen = FAINT
        elif state[sensor] == FAINT and variance[sensor] < _REVIVED_RATIO * faint_variance[sensor]:
            # In a pause the others fall to its level, which is no recovery.
            seen = FAINT
        elif other >= 0:
            seen, twin[sensor] = DUPLICATED, other
        streak[sensor] = streak[sensor] + 1 if seen != state[sensor] else 0
        if streak[sensor] >= patience[1 if seen == OK else 0]:
            state[sensor], streak[sensor], changed = seen, 0, True
            faint_variance[sensor] = variance[sensor] if variance[sensor] < np.inf else 0.0
    return changed


@kernel
def _measure(probe: RealArray, scratch: RealArray, n_sensors: int) -> None:
    """Leave each sensor's variance and power at the head of the first two rows of `scratch`."""
    variance, power, mean = scratch[0], scratch[1], scratch[2]
    for column in range(mean.size):
        variance[column] = mean[column] = 0.0
    # Taken about the first sample, the variance of a constant is exactly zero.
    for n in range(len(probe)):
        for column in range(mean.size):
            change = np.float64(probe[n, column]) - probe[0, column]
            mean[column] += change
            variance[column] += change * change
    parts = mean.size // n_sensors
    for sensor in range(n_sensors):
        spread = offset = 0.0
        for column in range(sensor * parts, (sensor + 1) * parts):
            drift = mean[column] / len(probe)
            spread += variance[column] / len(probe) - drift**2
            offset += (probe[0, column] + drift) ** 2
        variance[sensor], power[sensor] = spread, spread + offset


@kernel
def _upper_median(values: RealArray) -> float:
    """Return the median, counting what is not finite as zero."""
    for candidate in values:
        n_above = n_not_below = 0
        for value in values:
            n_above += candidate < value < np.inf
            n_not_below += candidate <= value < np.inf
        if n_above < (values.size + 1) // 2 <= n_not_below:
            return float(candidate)
    return 0.0


@kernel
def _find_twin(probe: RealArray, variance: RealArray, sensor: int) -> int:
    """Return another sensor with the very same samples, or -1."""
    parts = probe.shape[1] // variance.size
    for other in range(variance.size):
        if other != sensor and variance[other] == variance[sensor]:
            same = True
            for n in range(len(probe)):
                for part in range(parts):
                    same &= probe[n, sensor * parts + part] == probe[n, other * parts + part]
            if same:
                return other
    return -1
