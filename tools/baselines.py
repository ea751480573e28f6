"""What a user would write without rtbf, for tools/benchmark.py."""

import cvxpy
import numpy as np
import scipy.fft


def algorithm_1_on_cvxpy(covariance, q, gamma, eta):
    """The paper's algorithm as published: one parametrised SOCP, solved by Clarabel until it settles."""
    n = len(covariance)
    root = np.linalg.cholesky(covariance + gamma * np.eye(n)).conj().T
    weights, tangent = cvxpy.Variable(n, complex=True), cvxpy.Parameter(n, complex=True)
    cone = eta * cvxpy.norm(weights) + 1 <= cvxpy.real(tangent @ weights)
    step = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(root @ weights)), [cone])
    signal = q.conj().T @ q
    iterate, objectives = np.linalg.eigh(signal)[1][:, -1], [np.inf]
    while len(objectives) < 2 or objectives[-2] - objectives[-1] > 1e-8 * objectives[-1]:
        tangent.value = (signal @ iterate).conj() / np.linalg.norm(q @ iterate)
        objectives.append(step.solve(solver="CLARABEL"))
        iterate = weights.value
    return iterate


class IqMvdr:
    """Loaded MVDR on an exponential window, for every beam at once."""

    def __init__(self, looks):
        self.looks = looks
        self.loading = np.eye(len(looks))
        self.covariance = self.loading.astype(complex)

    def process(self, block):
        self.covariance = 0.9 * self.covariance + (block.T @ block.conj()) * (0.1 / len(block))
        weights = np.linalg.solve(self.covariance + self.loading, self.looks).conj()
        return block @ (weights / np.sum(weights * self.looks, axis=0)).astype(np.complex64)


class AudioMvdr:
    """The same in every bin of an STFT with half overlap, batched over the bins."""

    def __init__(self, n_sensors, hop):
        self.window = np.hanning(2 * hop + 1)[:-1, None].astype(np.float32)
        self.last, self.overlap = np.zeros((hop, n_sensors), np.float32), np.zeros(hop)
        self.loading, self.looks = np.eye(n_sensors), np.ones((hop + 1, n_sensors, 1), complex)
        self.covariance = np.zeros((hop + 1, n_sensors, n_sensors), complex)

    def process(self, block):
        spectra = scipy.fft.rfft(np.concatenate([self.last, block]) * self.window, axis=0)
        self.covariance *= 0.99
        self.covariance += (0.01 * spectra)[:, :, None] * spectra.conj()[:, None]
        weights = np.linalg.solve(self.covariance + self.loading, self.looks)[..., 0].conj()
        beam = scipy.fft.irfft(np.sum(weights * spectra, axis=1) / weights.sum(axis=1))
        out, self.last, self.overlap = self.overlap + beam[: len(block)], block, beam[len(block) :]
        return out
