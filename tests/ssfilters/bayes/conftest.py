from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
import sympy
from scipy import stats

from ssfilters.bayes import LogUniform, sample_posterior
from ssfilters.diffusion import Diffusion

SUBSTEPS = 3
MEAN, COV = np.array([0.0, 0.5]), np.array([[1.0, 0.3], [0.3, 0.5]])


class Linear(NamedTuple):
    """dV = (a - V) dt + s dW1, dX = (V - X / 2) dt + 0.3 dW1 + 0.4 dW2; V is hidden."""

    model: Diffusion
    times: np.ndarray
    z: np.ndarray
    priors: dict

    def sample(self, rows=None, **options):
        options = {"priors": self.priors, "substeps": SUBSTEPS, "rng": 0, "jobs": 1} | options
        return sample_posterior(self.model, self.times[:rows], self.z[:rows], **options)

    def exact(self):
        """The posterior mean and deviation of a, s and the last V: a Kalman filter on a grid."""
        a, s = (x.ravel() for x in np.meshgrid(np.linspace(-3, 4, 81), self._cells(0.6, 1.4, 40)))
        mean, cov = np.tile(MEAN, (len(a), 1)), np.tile(COV, (len(a), 1, 1))
        loading = np.array([[s, 0 * s], [0.3 + 0 * s, 0.4 + 0 * s]]).transpose(2, 0, 1)
        log_density = self.priors["a"].logpdf(a)
        for gap, z in zip(np.diff(self.times, prepend=0), self.z[:, 0], strict=True):
            dt = gap / SUBSTEPS
            step = np.eye(2) + dt * np.array([[-1, 0], [1, -0.5]])
            for _ in range(SUBSTEPS):
                mean = mean @ step.T + np.outer(a, [dt, 0])
                cov = step @ cov @ step.T + dt * loading @ loading.mT
            if not np.isnan(z):
                variance = cov[:, 1, 1] + self.model.params["r"]
                log_density += stats.norm.logpdf(z, mean[:, 1], np.sqrt(variance))
                gain = cov[:, :, 1] / variance[:, None]
                mean = mean + gain * (z - mean[:, 1:])
                cov = cov - gain[:, :, None] * cov[:, None, 1]
        weights = np.exp(log_density - log_density.max())
        values, weights = np.array([a, s, mean[:, 0]]), weights / weights.sum()
        centre = values @ weights
        variances = (values - centre[:, None]) ** 2 @ weights + [0, 0, cov[:, 0, 0] @ weights]
        return centre, np.sqrt(variances)

    @staticmethod
    def _cells(lower, upper, count):
        return lower * (upper / lower) ** ((np.arange(count) + 0.5) / count)


@cache
def _linear(noise):
    v, x, a, s, r = sympy.symbols("V X a s r")
    model = Diffusion(
        states=[v, x],
        drift=[a - v, v - x / 2],
        diffusion=[[s, 0], [0.3, 0.4]],
        measurement=[x],
        noise_cov=[r],
        initial_mean=MEAN,
        initial_cov=COV,
        params={a: 0.5, s: 1.0, r: noise},
    )
    times = np.cumsum(np.append(0, np.random.default_rng(1).uniform(0.2, 0.7, 7)))
    z = np.array(model.simulate(times, dt=0.1, rng=2).z)
    z[3] = np.nan
    return Linear(
        model, times, z, {"a": stats.Normal(mu=0.3, sigma=0.7), "s": LogUniform(0.6, 1.4)}
    )


@pytest.fixture
def linear():
    return _linear(0.0)


@pytest.fixture
def noisy():
    return _linear(0.1)
