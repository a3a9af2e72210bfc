"""The exact filter on the weekly yen, beside the bootstrap filter of the package `particles`.

The targets: no slower than 10,000 particles, with under a hundredth of their error; and ten times
the data in about ten times the time. Errors are against quadrature at a tolerance of 1e-10.
"""

import numpy as np
from peers import best_time, real_returns, run_rival

from ssfilters import RationalSV

PARAMS = {"a": 0.978, "sigma": 0.247, "psi": 1.259}


def main():
    returns, model = real_returns("usdjpy_weekly_1973_1994.csv"), RationalSV(**PARAMS)
    truth = model.filter(returns, "quadrature", 1e-10).loglik
    request = PARAMS | {"returns": returns.tolist(), "particles": 10_000, "runs": 10}
    rival = run_rival("particles", "bootstrap", request)
    rival_error = np.sqrt(np.mean((np.array(rival["loglik"]) - truth) ** 2))
    exact_error = abs(model.filter(returns).loglik - truth)
    grid_error = abs(model.filter(returns, "quadrature").loglik - truth)
    rows = {
        "particles, N = 10,000": (min(rival["seconds"]), rival_error),
        "rational": (best_time(lambda: model.filter(returns)), exact_error),
        "rational, with its band": (best_time(lambda: model.filter(returns).lower), exact_error),
        "quadrature": (best_time(lambda: model.filter(returns, "quadrature")), grid_error),
    }
    print(f"{'':25}{'ms a step':>10}{'speed ratio':>13}{'log-likelihood error':>22}")
    for name, (seconds, error) in rows.items():
        ratio = min(rival["seconds"]) / seconds
        print(f"{name:25}{1e3 * seconds / len(returns):10.3f}{ratio:13.2f}{error:22.1e}")
    longer = best_time(lambda: model.filter(np.tile(returns, 10)), repeats=1)
    print(f"ten times the data takes {longer / rows['rational'][0]:.1f} times as long")


if __name__ == "__main__":
    main()
