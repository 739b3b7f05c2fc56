"""The tests' time is nearly all compiling, so most of them have XLA skip its optimisations."""

import contextlib
import functools
import os

import jax
from jax._src import compiler

_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
_USERS_FLAGS = os.environ.get("XLA_FLAGS", "")
_get_compile_options = compiler.get_compile_options


@functools.lru_cache(1)  # so only a change does anything
def switch(on):
    """For this process, and those that it starts from now on."""
    options = _known_options() if on else {}
    flags = (f"--{name}={str(value).lower()}" for name, value in options.items())
    jax.config.update("jax_disable_most_optimizations", on)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(on))
    os.environ["XLA_FLAGS"] = " ".join([_USERS_FLAGS, *flags]).strip()
    # XLA reads its flags only once, so this process passes them with each program.
    compiler.get_compile_options = functools.partial(_with_options, options)
    jax.clear_caches()  # their keys hold none of this


@functools.cache
def _known_options():
    """An unknown flag would abort the process. This also has XLA read the user's own flags."""
    known = {}
    for name, value in _OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value})()
            known[name] = value
    return known


def _with_options(extra, /, *args, **kwargs):
    options = _get_compile_options(*args, **kwargs)
    options.env_option_overrides = [*options.env_option_overrides, *extra.items()]
    return options
