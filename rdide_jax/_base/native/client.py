"""A CPU client of our own, and what its compiler proves able to do.

Nothing here is documented by JAX, so each thing is tried once, and done without if it fails.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

# XLA emits a call with these attributes as one native function, with its loops and branches.
KERNEL_ATTRIBUTES = {"inlineable": "false", "xla_cpu_small_call": "true"}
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


@functools.cache
def own_device() -> Any:
    """A device that JAX does not list, or None.

    A program that waits in a callback holds one of its client's threads. Were the callback to use
    that client too, it could wait for that very thread.
    """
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
def has_kernels() -> bool:
    """Whether a call with the attributes stays whole, and gives the right result."""
    try:
        program = _compile(KERNEL_ATTRIBUTES, {})
        (result,) = program.execute([jax.device_put(np.int32(21), own_device())])
        return int(result) == 42 and " call(" in program.hlo_modules()[0].to_string()
    except Exception:
        return False


def known(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of these compiler options that this version of XLA has."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        _compile({}, {name: value, "xla_backend_optimization_level": 0})
    except Exception:
        return False
    return True


def _compile(attributes: Mapping[str, str], overrides: Mapping[str, Any]) -> Any:
    """Not through `jax.jit`, since the caller may be in the middle of a trace."""
    from jaxlib.xla_client import CompileOptions, DeviceList

    device, options = own_device(), CompileOptions()
    options.env_option_overrides = list(overrides.items())
    listed = ", ".join(f'{name} = "{value}"' for name, value in attributes.items())
    text = _DOUBLING.replace("ATTRIBUTES", listed)
    return device.client.compile_and_load(text, DeviceList((device,)), options)
