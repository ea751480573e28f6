import numpy as np

import rtbf
from tools.iq_flaws import N_SAMPLES
from tools.iq_scenes import SCENES, Emitter, Scene, circle, complex_noise, draw, line, loss_db, steering

TWO_JAMMERS = SCENES["line 10, two jammers"]
CIRCLE = circle(5, 0.35)


def make(scene, frame=256, memory=2048, **beam):
    return rtbf.Beamformer.from_config(scene.config(beam, frame, memory))


def feed(beamformer, scene, snr_db, n_frames, rng, distortion=None):
    """Play a still scene, and return how far the first beam ends below the optimal SINR."""
    wanted, unwanted = scene.covariances(snr_db, distortion)
    beamformer.process(draw(wanted + unwanted, n_frames * beamformer.setup.frame_samples, rng))
    return loss_db(beamformer.weights[0, 0], wanted, unwanted)


def on_a_line(pointed_deg, target_deg, *interferers, n=10):
    return Scene(line(n), {"azimuth_deg": pointed_deg}, Emitter(target_deg), interferers)


def tone_in(scene, n_samples, rng, amplitude=3.0):
    """Return a tone, and what the sensors receive when it is the scene's target."""
    tone = amplitude * np.exp(0.05j * np.arange(n_samples))
    others = draw(scene.covariances(0)[1], n_samples, rng)
    return tone, (tone[:, None] * steering(scene.positions, scene.target.azimuth_deg).T + others).astype("F")


def whole(beamformer, samples):
    return np.concatenate([beamformer.process(samples), beamformer.flush()])


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples.astype(complex)) ** 2) + 1e-300)


def gain_db(beamformer, scene, azimuth_deg):
    return 20 * np.log10(np.abs(beamformer.weights[0, 0].conj() @ steering(scene.positions, azimuth_deg)))


def received(positions, signal, level_db, azimuth_deg):
    return 10 ** (level_db / 20) * np.outer(signal, steering(positions, azimuth_deg))


def noise_for(positions, rng):
    return complex_noise((N_SAMPLES, len(positions)), rng)


def sinr_db(out, sent):
    """Over the second half: the part of `out` that is a multiple of `sent`, against the rest."""
    out, sent = out[len(out) // 2 :], sent[len(sent) // 2 :]
    kept = sent * np.vdot(sent, out) / np.vdot(sent, sent)
    return power_db(kept) - power_db(out - kept)
