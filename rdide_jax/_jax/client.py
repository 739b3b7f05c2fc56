"""A CPU client of our own, and what its compiler proves able to do.

Nothing here is documented by JAX, so each thing is tried once, and done without if it fails.
"""

import functools
import threading
from typing import Any

import jax
import numpy as np

# XLA emits a call with these attributes as one native function, with its loops and branches.
KERNEL_ATTRIBUTES = {
    "inlineable": "false",
    "xla_cpu_small_call": "true",
}
# Otherwise a generation is hundreds of tiny functions. XLA's older code generator compiles
# them in half the time, and they run as fast. All were set on `benchmarks.first_result`.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_FOR_KERNELS = _QUICK | {  # that generator also turns a scatter into a loop
    "xla_cpu_experimental_ynn_fusion_type": "",  # a kernel cannot call that library
    "xla_cpu_prefer_vector_width": 512,
    # These take a tenth off the time to compile, and add a few percent to that of a run.
    "xla_backend_optimization_level": 1,
    "xla_llvm_force_inline_before_split": False,
    "xla_disable_hlo_passes": "simplify-while-loops,small-while-loop-hoisting,"
    "while-loop-trip-count-annotator,cpu-parallel-task-assigner",
}

_DOUBLING = """
func.func private @double(%n: tensor<i32>) -> tensor<i32> {
  %0 = stablehlo.add %n, %n : tensor<i32>
  return %0 : tensor<i32>
}
func.func @main(%n: tensor<i32>) -> tensor<i32> {
  %0 = call @double(%n) {mhlo.frontend_attributes = {ATTRIBUTES}} : (tensor<i32>) -> tensor<i32>
  return %0 : tensor<i32>
}
"""
_MAKING_A_CLIENT = threading.Lock()


def own_device() -> Any:
    """A device that JAX does not list, or None.

    A program that waits in a callback holds one of its client's threads. Were the callback to use
    that client too, it could wait for that very thread.
    """
    with _MAKING_A_CLIENT:  # or threads that came together would each get their own
        return _own_device()


@functools.cache
def _own_device() -> Any:
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except Exception:
        return None


@functools.cache
def buffer_callback() -> Any:
    """JAX's function of this name, which is experimental, or None."""
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        return None
    return buffer_callback


@functools.cache
def kernel_options() -> dict[str, Any] | None:
    """None unless a call with the attributes stays whole, and gives the right result."""
    try:
        program, options = _with_known(_FOR_KERNELS, KERNEL_ATTRIBUTES)
        (result,) = program.execute([jax.device_put(np.int32(21), own_device())])
        works = int(result) == 42 and " call(" in program.hlo_modules()[0].to_string()
    except Exception:
        return None
    return options if works else None


@functools.cache
def quick_options() -> dict[str, Any]:
    try:
        return _with_known(_QUICK, {})[1]
    except Exception:
        return {}


def _with_known(options: dict[str, Any], attributes: dict[str, str]) -> tuple[Any, dict[str, Any]]:
    """A small program, and those of the options that this version of XLA has."""
    try:
        return _compile(attributes, options), options
    except jax.errors.JaxRuntimeError as error:
        others = {name: value for name, value in options.items() if name not in str(error)}
        if others == options:
            raise
        return _with_known(others, attributes)


def _compile(attributes: dict[str, str], overrides: dict[str, Any]) -> Any:
    """Compile the probe without `jax.jit`, since the caller may be in the middle of a trace."""
    from jaxlib.xla_client import CompileOptions, DeviceList

    device, options = own_device(), CompileOptions()
    options.env_option_overrides = list(overrides.items())
    listed = ", ".join(f'{name} = "{value}"' for name, value in attributes.items())
    text = _DOUBLING.replace("ATTRIBUTES", listed)
    return device.client.compile_and_load(text, DeviceList((device,)), options)
