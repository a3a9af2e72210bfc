"""A fit with standard errors on 2,000 returns, beside `arch`'s GARCH(1,1)-t with its own.

The target is at most 10 times as long.
"""

from functools import partial

import numpy as np
from arch import arch_model
from arch.data import sp500
from peers import best_time, real_returns

from ssfilters.volatility import RationalSV

LENGTH = 2000


def ours(y):
    return RationalSV.fit(y).std_errors


def garch(y):
    return arch_model(y, mean="Zero", dist="t").fit(disp="off").std_err


def main():
    series = {name: real_returns(f"{name}_daily.csv") for name in ("usdjpy", "gbpusd", "usdchf")}
    series["S&P 500"] = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))
    series["simulated"] = RationalSV(0.978, 0.247, 1.259).simulate(LENGTH, rng=0).y
    print(f"{'last 2,000 of':14}{'ours, ms':>10}{'arch, ms':>10}{'ours / arch':>13}")
    for name, y in series.items():
        tasks = [partial(fit, y[-LENGTH:]) for fit in (ours, garch)]
        mine, theirs = np.min([[best_time(task, 1) for task in tasks] for _ in range(3)], axis=0)
        print(f"{name:14}{1e3 * mine:10.0f}{1e3 * theirs:10.0f}{mine / theirs:13.1f}")


if __name__ == "__main__":
    main()
