"""Seeded rooms with talkers in them, for tools/evaluate_audio.py."""

import functools
import json
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyroomacoustics
import scipy.signal
import soundfile

from rtbf.array.model import direction

DURATION_S = 11
SENSOR_NOISE = 0.03
_LEAST_SEPARATION_DEG = 30
_MAX_REFLECTIONS = 40


def _line(*x_m):
    return np.c_[np.zeros(len(x_m)), x_m, np.zeros(len(x_m))]


def _circle(n, radius_m):
    return radius_m * direction(np.arange(n) * 360 / n)


ARRAYS = {
    "pair, 10 cm": _line(0, 0.1),
    "line of 4, 10 cm": _line(*np.linspace(0, 0.1, 4)),
    "uneven line of 4, 23 cm": _line(0, 0.149, 0.189, 0.226),
    "line of 8, 28 cm": _line(*np.linspace(0, 0.28, 8)),
    "line of 8, 56 cm": _line(*np.linspace(0, 0.56, 8)),
    "line of 16, 90 cm": _line(*np.linspace(0, 0.9, 16)),
    "circle of 4, 6 cm": _circle(4, 0.032),
    "circle of 6, 9 cm": _circle(6, 0.046),
    "circle of 8, 20 cm": _circle(8, 0.1),
    "square of 16, 13 cm": 0.042 * np.c_[np.indices((4, 4)).reshape(2, -1).T, np.zeros(16)],
    "cloud of 6, 40 cm": np.random.default_rng(0).uniform(-0.15, 0.15, (6, 3)),
}
_ESTICK_SCENES = (
    ((9, 7, 2), slice(24, 32)),
    ((4, 9, 6), slice(12, 20, 2)),
    ((7, 6, 3), slice(8, 16)),
    ((8, 4, 9), slice(8, 32, 2)),
)
"""The sources that play the target, the talker and the noise; and the channels."""


@dataclass(frozen=True)
class Scene:
    """Signals are (n_samples, n_sensors), each at the target's level."""

    rate_hz: int
    positions_m: np.ndarray
    azimuth_deg: float
    target: np.ndarray
    talker: np.ndarray
    noise: np.ndarray
    reference: np.ndarray
    """The target's first 50 ms at microphone 0."""

    def interference(self, talker, noise):
        hiss = np.random.default_rng(0).standard_normal(self.target.shape, np.float32)
        return talker * self.talker + noise * self.noise + SENSOR_NOISE * self.target.std() * hiss


@functools.cache
def read_sound(pattern, rate_hz):
    """Join the mono files that match `pattern`, and repeat them to the length of a scene."""
    files = sorted(Path(pattern).parent.glob(Path(pattern).name))
    if not files:
        raise SystemExit(f"no file matches {pattern}")
    parts = [scipy.signal.resample_poly(sound, rate_hz, rate) for sound, rate in map(soundfile.read, files)]
    return np.resize(np.concatenate(parts), DURATION_S * rate_hz).astype(np.float32)


def mix(rate_hz, positions_m, azimuth_deg, responses, sounds):
    """Play the target, a second talker and a noise through `responses`. Any further ones get noise too."""
    wanted, other, noise = sounds
    shifted = [np.roll(noise, i * 2 * rate_hz) for i in range(len(responses) - 2)]
    target, talker, *noises = (
        scipy.signal.oaconvolve(sound[:, None], response.astype(np.float32), axes=0)[: len(sound)]
        for sound, response in zip([wanted, other, *shifted], responses, strict=True)
    )
    early = responses[0][: np.abs(responses[0][:, 0]).argmax() + rate_hz // 20, 0]
    reference = scipy.signal.oaconvolve(wanted, early)[: len(wanted)]
    talker, noise = (part * target.std() / part.std() for part in (talker, sum(noises)))
    return Scene(rate_hz, positions_m, azimuth_deg, target, talker, noise, reference)


def simulate(array, t60_s, rate_hz, seed, sounds, cache, separation_deg=None):
    """Return a scene of one of `ARRAYS` in a random room, whose responses are kept in the folder `cache`."""
    key = zlib.crc32(
        repr((array, t60_s, seed) + ((separation_deg,) if separation_deg is not None else ())).encode()
    )
    file = Path(cache) / f"room-{key:08x}-{rate_hz}.npz"
    if not file.exists():
        azimuth_deg, responses = _room(
            ARRAYS[array], t60_s, rate_hz, separation_deg, np.random.default_rng(key)
        )
        file.parent.mkdir(parents=True, exist_ok=True)
        np.savez(file, azimuth_deg=azimuth_deg, responses=responses)
    with np.load(file) as room:
        return mix(rate_hz, ARRAYS[array], float(room["azimuth_deg"]), room["responses"], sounds)


def measured(folder, sounds):
    """Yield scenes at 16 kHz from the eStick responses of Politecnico di Milano, on short sub-arrays."""
    meta = json.loads((folder / "meta.json").read_text())
    for sources, channels in _ESTICK_SCENES:
        positions_m = np.array(meta["mic_positions_m"])[channels]
        x, y, _ = meta["sources"][sources[0] - 1]["position_m"] - positions_m.mean(axis=0)
        files = (soundfile.read(folder / f"rir_src{source}.wav") for source in sources)
        responses = [scipy.signal.resample_poly(rir[:, channels], 16000, rate) for rir, rate in files]
        yield mix(16000, positions_m, np.degrees(np.arctan2(y, x)), responses, sounds)


def in_turns(sounds, turn_s=3):
    """Return `sounds` with the two talkers taking turns, the target second."""
    wanted, other, noise = sounds
    ours = np.arange(len(wanted)) * DURATION_S // (turn_s * len(wanted)) % 2 == 1
    return wanted * ours, other * ~ours, noise


def walks(speeds_deg_s, sounds):
    """Yield scenes in which the target sets off after 1 s, and paces round half a circle of 1.4 m."""
    positions_m, size_m, centre_m = ARRAYS["circle of 6, 9 cm"], [6, 5.5, 2.8], np.array([3.1, 2.6, 0.9])
    absorption, order = pyroomacoustics.inverse_sabine(0.3, size_m)
    room = pyroomacoustics.ShoeBox(
        size_m, 16000, materials=pyroomacoustics.Material(absorption), max_order=order // 2
    )
    azimuths_deg = np.arange(0, 181, 5)
    for azimuth_deg in -80, *azimuths_deg:
        room.add_source(centre_m + 1.4 * direction(azimuth_deg, 20))
    room.add_microphone_array((centre_m + positions_m).T)
    room.compute_rir()
    seat, *path = np.array([[response[:4000] for response in sensor] for sensor in room.rir]).transpose(
        1, 2, 0
    )
    stops = [mix(16000, positions_m, 0, [response, seat, seat], sounds) for response in path]
    time_s = np.arange(len(sounds[0])) / 16000
    for speed_deg_s in speeds_deg_s:
        at_deg = 180 - abs(180 - speed_deg_s * (time_s - 1).clip(0) % 360)
        fades = (1 - abs(at_deg - azimuths_deg[:, None]) / 5).clip(0)
        target = sum(fade[:, None] * stop.target for fade, stop in zip(fades, stops, strict=True))
        reference = sum(fade * stop.reference for fade, stop in zip(fades, stops, strict=True))
        yield replace(stops[0], target=target, reference=reference)


def _room(positions_m, t60_s, rate_hz, separation_deg, rng):
    """Return the target's azimuth, and the responses of two talkers and two noises.

    The microphones are off by 1 mm and 0.7 dB. Around any array but a line, talkers stand up to
    30 degrees above its plane, which the beam is not told.
    """
    size_m = rng.uniform([5.5, 5.5, 2.7], [8, 7, 3.4])
    centre_m = np.r_[size_m[:2] / 2 + rng.uniform(-0.5, 0.5, 2), 1.0]
    is_line = not positions_m[:, 0].any()
    while True:
        azimuth_deg = rng.uniform(-1, 1, 4) * (65 if is_line else 180)
        if abs((azimuth_deg[1:] - azimuth_deg[0] + 180) % 360 - 180).min() > _LEAST_SEPARATION_DEG:
            break
    if separation_deg is not None:
        azimuth_deg[1] = azimuth_deg[0] - np.sign(azimuth_deg[0]) * separation_deg
    towards = direction(azimuth_deg, rng.uniform(0, 10 if is_line else 30, 4))
    absorption, order = pyroomacoustics.inverse_sabine(t60_s, size_m)
    pyroomacoustics.random.seed(int(rng.integers(2**31)))
    room = pyroomacoustics.ShoeBox(
        size_m,
        fs=rate_hz,
        materials=pyroomacoustics.Material(absorption),
        max_order=min(order, _MAX_REFLECTIONS),
        use_rand_ism=True,
    )
    for place_m in centre_m + towards * rng.uniform([1, 1, 2, 2], 2.1)[:, None]:
        room.add_source(place_m)
    offsets_m = positions_m - positions_m.mean(axis=0) + 1e-3 * rng.standard_normal(positions_m.shape)
    room.add_microphone_array((centre_m + offsets_m).T)
    room.compute_rir()
    length = min(len(response) for sensor in room.rir for response in sensor)
    responses = np.array([[response[:length] for response in sensor] for sensor in room.rir])
    gains = 10 ** (0.7 / 20 * rng.standard_normal(len(positions_m)))
    return azimuth_deg[0], (responses.transpose(1, 2, 0) * gains).astype(np.float32)
