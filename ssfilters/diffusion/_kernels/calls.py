"""How a cached kernel calls a model's function that was compiled later.

Every function of a model has one C signature, and a kernel receives only its address, an integer.
So the kernels are compiled once for all models, and a model once for all parameter values.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ratdens._jit import _compile, kernel
from ratdens._types import FloatArray

_Function = TypeVar("_Function", bound=Callable[..., Any])

_DOUBLES = types.CPointer(types.float64)
SIGNATURE = types.void(types.int64, _DOUBLES, types.float64, _DOUBLES, _DOUBLES, _DOUBLES)


def inner_kernel(function: _Function) -> _Function:
    """A kernel that allocates nothing and that only other kernels call.

    Without reference counts and Python wrappers it compiles faster, and a call costs less.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _compile(function, **options)


def _evaluate(
    typing_context: Any,
    address: Any,
    count: Any,
    x: Any,
    t: Any,
    params: Any,
    inputs: Any,
    out: Any,
) -> Any:
    """`evaluate(address, count, x, t, params, inputs, out)`, inside a kernel.

    Reads `count` states that lie one after another in `x`, and writes as many values, each
    flattened by rows, to `out`. The arrays are C-contiguous floats of any number of dimensions.
    """
    for array in (x, params, inputs, out):
        if not (isinstance(array, types.Array) and array.is_c_contig):
            return None
        if array.dtype != types.float64:
            return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args[1:], args[1:], strict=True)
        ]
        prototype = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, x, types.float64, params, inputs, out), generate


evaluate: Callable[..., None] = intrinsic(_evaluate)


@kernel
def evaluate_rows(
    address: int,
    x: FloatArray,
    times: FloatArray,
    params: FloatArray,
    inputs: FloatArray,
    out: FloatArray,
) -> None:
    """A function at each row of `x`, with that row's own time and inputs."""
    for i in range(len(x)):
        evaluate(address, 1, x[i], times[i], params, inputs[i], out[i])
