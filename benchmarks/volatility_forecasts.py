"""One-day forecasts out of sample, beside `arch`'s GARCH(1,1)-t and GJR-GARCH(1,1)-t.

Each model, with a constant mean, is fitted to 2,500 returns and then forecasts the next 1,000 with
its parameters fixed; then the window moves on. The log score is the sum of the log predictive
densities, and higher is better. Beside its gap to each rival is Diebold and Mariano's t.
"""

import os
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from arch.data import sp500
from scipy import stats

from ssfilters.errors import ConvergenceWarning
from ssfilters.volatility import RationalSV
from ssfilters.volatility.coverage import coverage_test
from ssfilters.volatility.fitting.matching import long_run_covariance

WINDOW, STRIDE = 2500, 1000
RISKS = (0.01, 0.05)


def rational(y, noise_df):
    """For each return after the window: its log density, and its probability integral."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = RationalSV.fit(y[:WINDOW], mean=True, noise_df=noise_df).model
    return model.filter(y, "quadrature").loglik_steps[WINDOW:], model.pit(y)[WINDOW:]


def garch(y, asymmetric):
    build = partial(arch_model, o=int(asymmetric), dist="t", rescale=False)
    params = build(y[:WINDOW]).fit(disp="off").params
    df, deviation = params["nu"], build(y).fix(params).conditional_volatility[WINDOW:]
    law = stats.t(df, params["mu"], deviation * np.sqrt((df - 2) / df))
    return law.logpdf(y[WINDOW:]), law.cdf(y[WINDOW:])


MODELS = {
    "rational, t3": partial(rational, noise_df=3),
    "rational, auto": partial(rational, noise_df="auto"),
    "GARCH-t": partial(garch, asymmetric=False),
    "GJR-GARCH-t": partial(garch, asymmetric=True),
}


def all_prices():
    if "RATDENS_DATA" not in os.environ:
        sys.exit("Set RATDENS_DATA to the folder of daily currencies; see docs/benchmarks.md.")
    for name in ("usdjpy", "gbpusd", "usdchf"):
        path = Path(os.environ["RATDENS_DATA"]) / f"{name}_daily.csv"
        yield name, pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0].dropna()["1975":]
    yield "S&P 500", sp500.load()["Adj Close"]


def gap(differences):
    variance = long_run_covariance(differences[:, None]).item() * len(differences)
    return f"{differences.sum():+8.1f} ({differences.sum() / np.sqrt(variance):+5.1f})"


def main():
    for name, prices in all_prices():
        y = 100 * np.diff(np.log(prices.to_numpy()))
        pieces = [y[start : start + WINDOW + STRIDE] for start in range(0, len(y) - WINDOW, STRIDE)]
        results = {label: np.hstack([run(one) for one in pieces]) for label, run in MODELS.items()}
        first, last = prices.index[[WINDOW + 1, -1]]
        print(f"\n{name}: {len(y) - WINDOW:,} forecasts, {first:%Y-%m} to {last:%Y-%m}")
        print(f"{'':15}{'log score':>10}{'less GARCH':>16}{'less GJR':>16}", end="")
        print("".join(f"{f'beyond {risk:.0%} (p)':>16}" for risk in RISKS))
        for label, (scores, integrals) in results.items():
            line = f"{label:15}{scores.sum():10.1f}"
            for rival in ("GARCH-t", "GJR-GARCH-t"):
                line += " " * 16 if rival == label else gap(scores - results[rival][0])
            for risk in RISKS:
                test = coverage_test(integrals < risk, risk)
                line += f"{test.rate:9.2%} ({test.p_value:.2f})"
            print(line, flush=True)


if __name__ == "__main__":
    main()
