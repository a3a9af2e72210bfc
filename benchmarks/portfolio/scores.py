"""The joint log score and the 1% value at risk, out of sample, against `multiarch`.

    python -m benchmarks.portfolio.scores [main] [development] [set_aside] [--no-risk]

Every model is fitted once, to a basket's first rows, and scored on the rest. The rivals have GJR-t
margins. A lead is in log score, for each asset and 1,000 forecasts. The weights are equal,
long-short (alternate assets, in equal amounts) and three random ones, one of them long only.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from multiarch import DCC

from benchmarks.portfolio import baskets
from ssfilters import fit_volatility
from ssfilters.portfolio import fit_portfolio

RISK = 0.01


def portfolios(size):
    rng, signs = np.random.default_rng(size), np.resize([1.0, -1.0], size)
    mixed = rng.standard_normal((2, size))
    return {
        "equal": np.full(size, 1 / size),
        "long-short": signs / np.where(signs > 0, (signs > 0).sum(), (signs < 0).sum()),
        "random long": rng.dirichlet(np.ones(size)),
        **{f"random {k + 1}": one / np.abs(one).sum() for k, one in enumerate(mixed)},
    }


def rival(table, split, **options):
    fit = DCC(table.iloc[:split], vol="gjr", dist="t", **options).fit(se=None)
    return fit.apply(table, sigma2_0=fit.sigma2[0])


def quantile_loss(returns, value_at_risk):
    excess = returns + np.asarray(value_at_risk)
    return np.mean(excess * (RISK - (excess < 0)))


def risk_scores(table, split, model, dcc):
    for name, weights in portfolios(table.shape[1]).items():
        ours = model.risk(table, [RISK, 0.025], weights=weights, first=split)
        returns = table.to_numpy()[split:] @ weights
        theirs = dcc.value_at_risk_path(weights, RISK)["VaR"].to_numpy()[split:]
        beyond = returns < -ours["value_at_risk_0.025"]
        row = {
            "weights": name,
            "rows": len(returns),
            "passed": np.sum(returns < -ours["value_at_risk"]),
            "DCC-t passed": np.sum(returns < -theirs),
            "loss": quantile_loss(returns, ours["value_at_risk"]) / quantile_loss(returns, theirs),
            "loss over shortfall": np.mean(-(returns / ours["expected_shortfall_0.025"])[beyond]),
        }
        if name == "equal":
            whole = table @ weights
            own = fit_volatility(whole.iloc[:split]).model.value_at_risk(whole, RISK).iloc[split:]
            row["own fit"] = quantile_loss(returns, own) / quantile_loss(returns, theirs)
        yield row


def pooled(rows):
    means = rows[["loss", "loss over shortfall"]].apply(np.average, weights=rows["rows"])
    rates = 100 * rows[["passed", "DCC-t passed"]].sum() / rows["rows"].sum()
    return pd.concat([rates.add_suffix(", %"), means])


def main(groups, with_risk):
    leads, risks = {}, []
    for group in groups:
        for name, table in getattr(baskets, group)().items():
            split = baskets.rows_to_fit(table)
            model = fit_portfolio(table.iloc[:split]).model
            ours = model.filter(table).loglik_steps.to_numpy()
            rivals = {"DCC-t": rival(table, split), "t copula": rival(table, split, copula="t")}
            leads[name] = {
                f"over {label}": 1000 * (ours - one.loglik_obs)[split:].mean() / table.shape[1]
                for label, one in rivals.items()
            }
            if with_risk:
                rows = list(risk_scores(table, split, model, rivals["DCC-t"]))
                risks += [{"group": group, "basket": name, **row} for row in rows]
                leads[name] |= {"equal loss": rows[0]["loss"], "own fit": rows[0]["own fit"]}
    print(pd.DataFrame(leads).T.round(3).to_string())
    if risks:
        frame = pd.DataFrame(risks)
        for key in ("basket", "weights", "group", ["group", "weights"]):
            print(f"\n{frame.groupby(key, sort=False).apply(pooled).round(3).to_string()}")
        print(f"\nPooled\n{pooled(frame).round(3).to_string()}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    asked = [one for one in sys.argv[1:] if one != "--no-risk"]
    main(asked or ["main", "set_aside"], "--no-risk" not in sys.argv)
