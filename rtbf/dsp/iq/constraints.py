"""Turns a beam's [[beam.constraint]] tables into a pattern mask."""

import math

import numpy as np

from rtbf.array.sensors import Sensors
from rtbf.config.beamformer import BeamConfig
from rtbf.solvers.pattern import PatternMask

_PER_BEAMWIDTH = 32
_COARSEST_STEP_DEG = 0.5
_MARGIN_DB = 0.2
"""Covers what the pattern can rise between two of the mask's directions."""


def make_mask(sensors: Sensors, beam: BeamConfig) -> PatternMask:
    step_deg = min(math.degrees(sensors.beamwidth) / _PER_BEAMWIDTH, _COARSEST_STEP_DEG)
    directions, limits, names = [], [], []
    for constraint in beam.constraint:
        n = math.ceil((constraint.to_deg - constraint.from_deg) / step_deg) + 1
        # Side lobes crowd towards the edges of a suppressed span, and so do these directions.
        shares = (1 - np.cos(np.linspace(0, np.pi, n if n == 1 else 2 * n + 8))) / 2
        azimuth_deg = constraint.from_deg + shares * (constraint.to_deg - constraint.from_deg)
        elevation_deg = beam.elevation_deg if constraint.elevation_deg is None else constraint.elevation_deg
        directions.append(sensors.steering(azimuth_deg, elevation_deg, None))
        limits += [10 ** (-(constraint.attenuation_db + _MARGIN_DB) / 20)] * len(shares)
        names += [constraint.label] * len(shares)
    look = sensors.steering(beam.azimuth_deg, beam.elevation_deg, beam.range_m)
    return PatternMask(look, np.concatenate(directions), np.array(limits), names)
