"""The tests' time is nearly all compiling, so most of them have XLA skip its optimisations."""

import functools
import os

import jax
from jax._src import compiler

_OPTION = "xla_cpu_use_fusion_emitters"
_USERS_FLAGS = os.environ.get("XLA_FLAGS", "")
_get_compile_options = compiler.get_compile_options


def switch(on):
    """For this process, and those that it starts from now on."""
    use_option = on and _has_option()
    jax.config.update("jax_disable_most_optimizations", on)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(on))
    os.environ["XLA_FLAGS"] = _USERS_FLAGS + f" --{_OPTION}=false" * use_option
    # XLA reads its flags only once, so this process passes the option with each program.
    compiler.get_compile_options = _with_option if use_option else _get_compile_options
    jax.clear_caches()  # their keys hold none of this


@functools.cache
def _has_option():
    """An unknown flag would abort the process. This also has XLA read the user's own flags."""
    try:
        jax.jit(lambda: 0, compiler_options={_OPTION: False})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _with_option(*args, **kwargs):
    options = _get_compile_options(*args, **kwargs)
    options.env_option_overrides = [*options.env_option_overrides, (_OPTION, False)]
    return options
