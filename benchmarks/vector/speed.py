"""The processor time of a fit and smooth with 13 states, beside statsmodels', and as rows grow.

`--long` adds 10,000 rows of each series, which takes a few minutes.
"""

import sys
import time
import warnings

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

from ssfilters import fit_structural

KINDS = "t noises", "outliers and shifts", "Gaussian"


def series(n, kind=KINDS[0]):
    rng = np.random.default_rng(0)
    shocks = 0.2 * (rng.standard_t(3, n) if kind == "t noises" else rng.normal(size=n))
    slope = np.cumsum(0.005 * rng.normal(size=n))
    noise = rng.standard_t(4, n) if kind == "t noises" else rng.normal(size=n)
    if kind == "outliers and shifts":
        shocks += (rng.random(n) < 0.003) * rng.choice([-10, 10], n)
        noise += (rng.random(n) < 0.02) * rng.normal(0, 15, n)
    return np.cumsum(shocks + slope) + 3 * np.sin(np.arange(n) * np.pi / 6) + noise


def ours(y):
    return fit_structural(y, slope=True, season=12).model.smooth(y).to_frame()


def theirs(y):
    return UnobservedComponents(y, "local linear trend", seasonal=12).fit(disp=False).smoothed_state


def seconds(run, y):
    before = time.process_time()
    run(y)
    return time.process_time() - before


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    fit_structural(series(20)).model.smooth(series(5)), theirs(series(40))  # loads the kernels
    for kind in KINDS:
        y = series(1000, kind)
        own, rival = (np.median([seconds(run, y) for _ in range(3)]) for run in (ours, theirs))
        print(f"{kind}, 1,000 rows: {own:.1f} s, {own / rival:.1f} times statsmodels'", flush=True)
        if "--long" in sys.argv:
            long = seconds(ours, series(10_000, kind))
            print(f"  10,000 rows: {long:.1f} s, {long / own:.1f} times as long", flush=True)
