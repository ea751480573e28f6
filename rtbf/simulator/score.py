"""The SINR of a beam, measured from its samples against what the target sent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtbf.simulator.scene import Scene
from rtbf.simulator.truth import Truth
from rtbf.types import ComplexArray, RealArray


@dataclass(frozen=True)
class Scores:
    """The SINR of a scene's first emitter in consecutive windows; each array is (n_windows,)."""

    times_s: RealArray
    beams_db: dict[str, RealArray]
    optimal_db: RealArray
    sensor_db: RealArray


def score(scene: Scene, names: Sequence[str], beams: ComplexArray, window_samples: int) -> Scores:
    """Measure `beams`, (n_beams, n_samples) of a narrowband scene from its start, in whole windows."""
    starts = range(0, beams.shape[1] - window_samples + 1, window_samples)
    target, reference, truth = scene.emitters[0], scene.medium.array.reference, Truth(scene)
    measured_db = [
        measured_sinr_db(
            beams[:, start : start + window_samples], target.render(start, window_samples)[:, reference]
        )
        for start in starts
    ]
    middles = [start + window_samples // 2 for start in starts]
    return Scores(
        np.array(middles) / scene.medium.sample_rate_hz,
        dict(zip(names, np.transpose(measured_db), strict=True)),
        np.array([truth.optimal_sinr_db(index) for index in middles]),
        np.array([truth.sensor_sinr_db(index) for index in middles]),
    )


def measured_sinr_db(beam: ComplexArray, clean: ComplexArray) -> RealArray:
    """Return the power of the best multiple of `clean` in `beam`, over that of all the rest.

    Whatever varies the target's gain or phase within a window therefore counts against the beam.

    Parameters
    ----------
    beam, clean : (..., n_samples)
        Narrowband, and aligned. NaN in `beam` marks a sample that never came.

    Returns
    -------
    sinr_db : (...)
        NaN for a window with a sample missing.
    """
    beam, clean = np.asarray(beam, complex), np.asarray(clean, complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        wanted = clean * (np.vecdot(clean, beam) / np.vecdot(clean, clean))[..., None]
        return np.asarray(
            20 * np.log10(np.linalg.norm(wanted, axis=-1) / np.linalg.norm(beam - wanted, axis=-1))
        )
