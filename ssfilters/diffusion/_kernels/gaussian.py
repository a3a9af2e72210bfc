"""The recursion of a bank of Gaussian filters. A single filter is a bank of one."""

import math

from ratdens._jit import kernel
from ratdens._types import FloatArray, IntArray
from ssfilters.diffusion._kernels.calls import call_at
from ssfilters.diffusion._kernels.expectations import FINE, IMPOSSIBLE, Rule
from ssfilters.diffusion._kernels.measurement_update import Joint
from ssfilters.diffusion._kernels.mixtures import Bank, mix, normalize
from ssfilters.diffusion._kernels.time_update import Stepper
from ssfilters.diffusion.method import Moments

# A component that fails while it has less weight than this is dropped without an error.
_EXPENDABLE = 1e-10


@kernel
def filter_bank(
    advance: int,
    measure: int,
    rule: Rule,
    stepper: Stepper,
    joint: Joint,
    bank: Bank,
    times: FloatArray,
    z: FloatArray,
    inputs: FloatArray,
    steps: IntArray,
    step_sizes: FloatArray,
    out: Moments,
    flows: FloatArray,
    anchor: FloatArray,
) -> tuple[int, int, float]:
    """Fill `out`, and leave the last row's components in `bank`.

    Args:
        advance: The address of a time update.
        measure: The address of the measurement update.
        flows: For the smoother, identities that become each interval's regression of its last
            state on its first. Otherwise, empty matrices.
        anchor: For local linearization, the end of the rule's parameters, which is kept at the
            mean and the time of the latest measurement. Otherwise empty.

    Returns:
        How it ended, with the row and the time at which it did.
    """
    for row in range(len(times)):
        for c in range(len(bank.weights) if row else 0):
            if bank.log_weights[c] == -math.inf:
                continue
            state = (rule, stepper, bank.means[c], bank.covs[c])
            span = (times[row - 1], step_sizes[row - 1], steps[row - 1])
            status, t = call_at(advance, (*state, *span, inputs[row - 1], flows[row - 1]))
            if status:
                if bank.weights[c] > _EXPENDABLE:
                    return status, row, t
                bank.log_weights[c], bank.weights[c] = -math.inf, 0.0
        t = times[row]
        mix(bank.weights, bank.means, bank.covs, out.predicted_mean[row], out.predicted_cov[row])

        for c in range(len(bank.weights)):
            if bank.log_weights[c] == -math.inf:
                continue
            prior = (rule, joint, bank.means[c], bank.covs[c], t, inputs[row])
            status, log_density = call_at(
                measure, (*prior, z[row], bank.z_means[c], bank.z_covs[c])
            )
            if status and status != IMPOSSIBLE:
                if bank.weights[c] > _EXPENDABLE:
                    return status, row, t
                log_density, bank.weights[c] = -math.inf, 0.0
            bank.log_weights[c] += log_density
        z_mean, z_cov = out.measurement_mean[row], out.measurement_cov[row]
        mix(bank.weights, bank.z_means, bank.z_covs, z_mean, z_cov)

        measured = False
        for j in range(z.shape[1]):
            measured |= not math.isnan(z[row, j])
        if measured:
            out.loglik_steps[row] = normalize(bank.log_weights, bank.weights)
            if out.loglik_steps[row] == -math.inf:
                return IMPOSSIBLE, row, t
        mix(bank.weights, bank.means, bank.covs, out.mean[row], out.cov[row])
        for i in range(len(anchor) if measured or row == 0 else 0):
            anchor[i] = out.mean[row, i] if i < len(anchor) - 1 else t
    return FINE, 0, 0.0
