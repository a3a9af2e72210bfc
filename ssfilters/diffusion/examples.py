"""The models of Singer's papers, with their published parameters.

Each function takes parameters by name, as in `ginzburg_landau(sigma=1.0)`, and also
`initial_mean` and `initial_cov`.
"""

from __future__ import annotations

from typing import Any

from ssfilters.diffusion.facade import Diffusion


def _build(changes: dict[str, Any], **equations: Any) -> Diffusion:
    prior = {name: changes.pop(name) for name in ("initial_mean", "initial_cov") if name in changes}
    return Diffusion(**equations | prior).with_params(changes)


def ornstein_uhlenbeck(**changes: Any) -> Diffusion:
    """dy = lam y dt + sigma dW, measured with noise of variance R.

    By default lam = -1, sigma = 2, R = 0.1, and the prior is N(0, 10).
    """
    import sympy

    y, lam = sympy.symbols("y lam")
    sigma, noise = sympy.symbols("sigma R", nonnegative=True)
    return _build(
        changes,
        states=[y],
        drift=[lam * y],
        diffusion=[sigma],
        noise_cov=[noise],
        params={lam: -1.0, sigma: 2.0, noise: 0.1},
        initial_mean=[0.0],
        initial_cov=[10.0],
    )


def ginzburg_landau(**changes: Any) -> Diffusion:
    """The double well dy = -(alpha y + beta y^3) dt + sigma dW, measured with noise variance R.

    By default alpha = -1, beta = 0.1, sigma = 2, R = 1, and the prior is N(0, 10).
    """
    import sympy

    y, alpha, beta = sympy.symbols("y alpha beta")
    sigma, noise = sympy.symbols("sigma R", nonnegative=True)
    return _build(
        changes,
        states=[y],
        drift=[-(alpha * y + beta * y**3)],
        diffusion=[sigma],
        noise_cov=[noise],
        params={alpha: -1.0, beta: 0.1, sigma: 2.0, noise: 1.0},
        initial_mean=[0.0],
        initial_cov=[10.0],
    )


def lorenz(**changes: Any) -> Diffusion:
    """Lorenz's chaotic system in (x, y, z), each with diffusion g and noise of variance R.

    By default sigma = 10, r = 28, b = 8/3, g = 4, R = 0.1, and the prior is N(0, 10 I).
    """
    import sympy

    x, y, z, sigma, r, b = sympy.symbols("x y z sigma r b")
    g, noise = sympy.symbols("g R", nonnegative=True)
    return _build(
        changes,
        states=[x, y, z],
        drift=[sigma * (y - x), r * x - y - x * z, x * y - b * z],
        diffusion=[g] * 3,
        noise_cov=[noise] * 3,
        params={sigma: 10.0, r: 28.0, b: 8 / 3, g: 4.0, noise: 0.1},
        initial_mean=[0.0] * 3,
        initial_cov=[10.0] * 3,
    )


def scott_volatility(**changes: Any) -> Diffusion:
    """Scott's model of a price S, measured exactly, and its hidden volatility sigma.

    dS = mu S dt + sigma S dW and d sigma = lam (sigma - sigma_bar) dt + gamma dV, with time in
    years. By default mu = 0.07, lam = -1, sigma_bar = 0.2, gamma = 0.2; S starts as N(100, 100)
    and sigma as N(sigma_bar, 0.01).
    """
    import sympy

    price, sigma, mu, lam, level = sympy.symbols("S sigma mu lam sigma_bar")
    gamma = sympy.Symbol("gamma", nonnegative=True)
    return _build(
        changes,
        states=[price, sigma],
        drift=[mu * price, lam * (sigma - level)],
        diffusion=[sigma * price, gamma],
        measurement=[price],
        params={mu: 0.07, lam: -1.0, level: 0.2, gamma: 0.2},
        initial_mean=[100.0, level],
        initial_cov=[100.0, 0.01],
    )
