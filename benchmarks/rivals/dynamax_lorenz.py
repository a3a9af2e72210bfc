"""dynamax's unscented and extended steps on the six-state Lorenz model, in one jitted scan."""

import json
import sys
import time

import jax

jax.config.update("jax_enable_x64", True)

import jax.numpy as jnp  # noqa: E402
from dynamax.nonlinear_gaussian_ssm import inference_ekf, inference_ukf  # noqa: E402

request = json.load(sys.stdin)
DT, STEPS = request["dt"], request["steps"]
Q, R, Z = (jnp.array(request[name]) for name in ("step_cov", "noise_cov", "z"))
PRIOR = jnp.array(request["mean"]), jnp.array(request["cov"])
NO_INPUT = jnp.zeros(1)


def step(state, _):
    x, y, z, sigma, r, b = state
    return state + DT * jnp.array([sigma * (y - x), r * x - y - x * z, x * y - b * z, 0, 0, 0])


def measurement(state, _):
    return state[:3]


def unscented():
    rule = (0.0, *inference_ukf._compute_weights(6, 1.0, 0.0, 0.0))  # Julier's, with kappa = 0
    return (
        lambda law: inference_ukf._predict(*law, step, Q, *rule, NO_INPUT)[:2],
        lambda law, z: inference_ukf._condition_on(*law, measurement, R, *rule, NO_INPUT, z)[1:],
    )


def extended():
    slopes, picks = jax.jacfwd(step), jax.jacfwd(measurement)
    return (
        lambda law: inference_ekf._predict(*law, step, slopes, Q, NO_INPUT),
        lambda law, z: inference_ekf._condition_on(*law, measurement, picks, R, NO_INPUT, z, 1),
    )


def timed(predict, update):
    def interval(law, z):
        law = update(jax.lax.fori_loop(0, STEPS, lambda _, law: predict(law), law), z)
        return law, law

    def whole(z):
        return jax.lax.scan(interval, update(PRIOR, z[0]), z[1:])[1]

    start = time.process_time()
    compiled = jax.jit(whole).lower(Z).compile()
    compiling, times = time.process_time() - start, []
    for _ in range(request["repeats"]):
        start = time.perf_counter()
        means, _ = jax.block_until_ready(compiled(Z))
        times.append(time.perf_counter() - start)
    return {"seconds": min(times), "compile": compiling, "mean": means[-1].tolist()}


print(json.dumps({"UKF": timed(*unscented()), "EKF": timed(*extended())}))
