"""The bootstrap filter of the package `particles` on the rational volatility model.

Request: `returns`, `a`, `sigma`, `psi`, `particles`, `runs`, and optionally `degree`, `state_df`,
`noise_df` and `seed`. Answer: `loglik` and `seconds` (wall time), one entry for each warm run.
The package's defaults are kept: systematic resampling when the effective size falls below half.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, state_space_models


def unit_t(df, loc=0.0, scale=1.0):
    return distributions.Student(df=df, loc=loc, scale=scale * np.sqrt((df - 2) / df))


class Volatility(state_space_models.StateSpaceModel):
    default_params = {"degree": 4, "state_df": 9, "noise_df": 3}  # noqa: RUF012

    def PX0(self):
        return unit_t(self.state_df, scale=1 / np.sqrt(1 - self.a**2))

    def PX(self, t, xp):
        return unit_t(self.state_df, loc=self.a * xp)

    def PY(self, t, xp, x):
        base = 1 + self.sigma * x / (2 * self.degree)
        # NumPy's power is many times slower on a negative base; the degree is even.
        return unit_t(self.noise_df, scale=self.psi * (np.abs(base) ** self.degree + 0.1))


def main():
    request = json.load(sys.stdin)
    names = {"a", "sigma", "psi", *Volatility.default_params} & request.keys()
    model = Volatility(**{name: request[name] for name in names})
    returns = np.array(request["returns"])
    np.random.seed(request.get("seed", 0))  # noqa: NPY002 (the package draws from the global state)

    def run(data):
        bootstrap = state_space_models.Bootstrap(ssm=model, data=data)
        smc = particles.SMC(fk=bootstrap, N=request["particles"], collect="off")
        start = time.perf_counter()
        smc.run()
        return float(smc.logLt), time.perf_counter() - start

    run(returns[:200])  # compiles the package's resampler
    loglik, seconds = zip(*(run(returns) for _ in range(request["runs"])), strict=True)
    print(json.dumps({"loglik": loglik, "seconds": seconds}))


main()
