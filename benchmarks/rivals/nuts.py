"""NumPyro's NUTS on the posterior of Golightly and Wilkinson's model (31), Euler scheme and all.

Request: `levels`, `substeps`, `bounds` (of theta1 to theta4), `initial` (mean and deviation of the
first Z), `warmup`, `draws`, `seed`. Answer: `draws` by name, `seconds` and `cpu_seconds` of warm-up
and sampling together, without compilation, and `leapfrogs` for each draw.

The model is written to suit NUTS. Both paths are non-centred, X through the modified diffusion
bridge; the long-run level theta2 / theta3 replaces theta2; the parameters have a dense mass matrix;
and only one scalar recursion runs over the observations, the rest being vectorized.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist
from numpyro.infer import hmc, init_to_value, util

numpyro.enable_x64()


def model(x, m, bounds, initial):
    n, dt = len(x) - 1, 1 / m
    theta1 = numpyro.sample("theta1", dist.Uniform(*bounds[0]))
    theta3 = numpyro.sample("theta3", dist.LogUniform(*bounds[2]))
    theta4 = numpyro.sample("theta4", dist.LogUniform(*bounds[3]))
    level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
    theta2 = numpyro.deterministic("theta2", level * theta3)
    inside = (bounds[1][0] < theta2) & (theta2 < bounds[1][1])
    numpyro.factor("flat_theta2", jnp.where(inside, jnp.log(theta3), -jnp.inf))

    first = numpyro.sample("first", dist.Normal(*initial)) - level
    shocks = theta4 * dt**0.5 * numpyro.sample("z_noise", dist.Normal().expand([m, n]))
    decay, partial_sums = 1 - theta3 * dt, [jnp.zeros(n)]
    for k in range(m):
        partial_sums.append(decay * partial_sums[-1] + shocks[k])
    whole = decay**m
    _, starts = jax.lax.scan(lambda z, e: (whole * z + e, z), first, partial_sums[-1])

    noise = numpyro.sample("x_noise", dist.Normal().expand([m - 1, n]))
    now, log_weight = x[:-1], jnp.sum(noise**2) / 2
    for k in range(m):
        z = level + decay**k * starts + partial_sums[k]
        deviation, left = jnp.abs(now) * jnp.exp(z / 2) * dt**0.5, m - k
        later = now + (x[1:] - now) / left
        if left > 1:  # this deviation's Jacobian cancels the Euler density's normalizer
            later += deviation * ((left - 1) / left) ** 0.5 * noise[k]
        else:
            log_weight -= jnp.sum(jnp.log(deviation))
        log_weight -= jnp.sum(((later - now * (1 + theta1 * dt)) / deviation) ** 2) / 2
        now = later
    numpyro.factor("euler", log_weight)


def main():
    request = json.load(sys.stdin)
    x, m, level = jnp.array(request["levels"]), request["substeps"], request["initial"][0]
    arguments = (x, m, request["bounds"], request["initial"])
    start = {"theta1": 0.0, "theta3": 0.1, "theta4": 0.3, "level": level, "first": level}
    start |= {"z_noise": jnp.zeros((m, len(x) - 1)), "x_noise": jnp.zeros((m - 1, len(x) - 1))}
    key = jax.random.PRNGKey(request["seed"])
    info = util.initialize_model(
        key, model, model_args=arguments, init_strategy=init_to_value(values=start)
    )
    initialize, step = hmc.hmc(info.potential_fn, algo="NUTS")
    dense = [("level", "theta1", "theta3", "theta4")]
    state = initialize(info.param_info, request["warmup"], dense_mass=dense, rng_key=key)

    def record(state, _):
        state = step(state)
        values = info.postprocess_fn(state.z)
        return state, ({f"theta{i}": values[f"theta{i}"] for i in range(1, 5)}, state.num_steps)

    length = request["warmup"] + request["draws"]
    run = jax.jit(lambda state: jax.lax.scan(record, state, length=length)[1])
    compiled = run.lower(state).compile()
    wall, cpu = time.perf_counter(), time.process_time()
    draws, leapfrogs = jax.block_until_ready(compiled(state))
    answer = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    kept = slice(request["warmup"], None)
    answer["draws"] = {name: values[kept].tolist() for name, values in draws.items()}
    print(json.dumps(answer | {"leapfrogs": float(leapfrogs[kept].mean())}))


main()
