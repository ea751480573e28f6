"""The IQ sources of a whole recording, as the beams see them: first by signature, and then by place."""

from dataclasses import replace

import numpy as np

from rtbf.array.model import angles_deg
from rtbf.array.sensors import Sensors
from rtbf.scene.lattice import Grid
from rtbf.scene.narrowband.scene import Scene, read_scene
from rtbf.scene.narrowband.sky import Sky
from rtbf.scene.observation import Observation
from rtbf.scene.peaks import Source, aliases_deg
from rtbf.types import ComplexArray, RealArray, Samples

_MOST_HOPS = 32


class Transmitters:
    """Keeps the mean of a recording, and hops from all along it."""

    def __init__(self, channels: tuple[int, ...]) -> None:
        self._channels = channels
        self._sum: ComplexArray = np.zeros(len(channels), complex)
        self._n_samples = 0
        self._hops: list[Samples] = []
        self._n_hops, self._stride = 0, 1

    def listen(self, hop: Samples, factors: RealArray) -> None:
        self._sum += hop.sum(axis=0, dtype=complex)
        self._n_samples += len(hop)
        if self._n_hops % self._stride == 0:
            self._hops.append(hop.copy())
            if len(self._hops) == _MOST_HOPS:
                self._hops, self._stride = self._hops[::2], 2 * self._stride
        self._n_hops += 1

    def scene(self, observation: Observation) -> Scene:
        array, working = observation.array, np.isin(self._channels, observation.array.channels)
        sky = Sky(Sensors(array, observation.frequencies_hz, np.arange(array.n_sensors)), [])
        mean, snapshots = self._sum[working] / self._n_samples, np.concatenate(self._hops)[:, working]
        return read_scene(observation.covariance[0], mean, observation.n_snapshots, snapshots, sky)


def is_told_apart(scene: Scene) -> bool:
    """Whether the signals' own traits separate them. If not, as with white noise, only plane waves can."""
    parts = np.flatnonzero(scene.parts.radiated)
    return all(
        scene.parts.told_apart[i, j] or scene.parts.copies[i, j] for i in parts for j in parts[parts < i]
    )


def without_offset(observation: Observation, scene: Scene) -> Observation:
    """Take the receivers' DC offsets out of the covariance."""
    if scene.offset is None:
        return observation
    return replace(
        observation, covariance=observation.covariance - np.outer(scene.offset, scene.offset.conj())
    )


def list_sources(
    scene: Scene, observation: Observation, grid: Grid, elevation_deg: float | None
) -> list[Source]:
    """List the sources, the strongest first."""
    array, powers = observation.array, np.sum(np.abs(scene.signatures) ** 2, axis=0)
    total = without_offset(observation, scene).covariance[0].trace().real
    sources = []
    for i in scene.sources:
        place = np.array(angles_deg(scene.places[i].towards))
        if elevation_deg is not None:
            rays = array.steering(observation.frequencies_hz[0], grid.azimuths_deg, elevation_deg)
            azimuth_deg = grid.azimuths_deg[scene.lenses[i].match(rays.T).argmax()]
            place = np.array([180 - (180 - azimuth_deg) % 360, elevation_deg])
        share = powers[[owner == i for owner in scene.owners]].sum() / total
        aliases = aliases_deg(observation, grid, place)
        sources.append(Source(float(place[0]), float(place[1]), float(min(share, 1)), True, aliases))
    return sorted(sources, key=lambda source: -source.share)
