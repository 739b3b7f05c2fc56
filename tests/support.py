import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax

ROOT = Path(__file__).parent.parent
BOX = [-1] * 3, [1] * 3
PUBLISHED, EXTENDED = rdide_jax.published(20), rdide_jax.extended(20)
PAIR = rdide_jax.extended(20, schedule=["fast", "differential"])  # enough to change searches
BRIEF = rdide_jax.extended(20, schedule=["differential"])  # for where the searches do not matter
# Each program would have fused multiply-adds in places of its own.
NO_FUSED_ROUNDING = {"xla_disable_hlo_passes": "fusion"}


class Setup(NamedTuple):
    name: str
    dtype: str
    batched: bool

    def __str__(self):
        return f"{self.name}-{self.dtype}-{'vmap' if self.batched else 'alone'}"

    @property
    def config(self):
        return PUBLISHED if self.name == "published" else BRIEF

    @property
    def whole_config(self):
        """With every search in one setup. That takes three times as long to compile."""
        return EXTENDED if self.name == "extended" and self.batched else self.config

    def run(self, fn, lower, upper, config=None, **options):
        """One run; in a batched setup it is the only lane of a jitted vmap."""
        config = config or self.config

        def run_one(seed):
            return rdide_jax.run(fn, lower, upper, key=seed, config=config, **options)

        return pick(jax.jit(jax.vmap(run_one))(jnp.array([1])), 0) if self.batched else run_one(1)


SETUPS = [
    Setup("published", "float32", False),
    Setup("published", "float64", True),
    Setup("extended", "float32", True),
    Setup("extended", "float64", False),
]
# For a costly test, in which the configuration and the precision do not interact.
two_setups = pytest.mark.parametrize(
    "setup", [SETUPS[1], Setup("extended", "float32", False)], ids=str, indirect=True
)


def sphere(x):
    return jnp.sum((x - 0.25) ** 2)


def farthest(x):
    """An objective without sums, so that its rounding is the same at every batch size."""
    return jnp.max(jnp.abs(x - 0.25))


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def pick(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def assert_identical(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for (path, a), b in zip(
        jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True
    ):
        np.testing.assert_array_equal(a, b, err_msg=jax.tree_util.keystr(path), strict=True)


class Spy:
    """Wraps an objective, and records what it is called with."""

    def __init__(self, fn, watch=lambda x, *_: x):
        self.fn, self.watch, self.batches = fn, watch, []

    def __call__(self, *args):
        value = self.fn(*args)

        def record(seen):
            self.batches.append(np.array(seen).reshape(-1, seen.shape[-1]))
            return np.zeros(seen.shape[:-1], value.dtype)

        seen = jax.lax.stop_gradient(self.watch(*args))
        zero = jax.ShapeDtypeStruct((), value.dtype)
        return value + jax.pure_callback(record, zero, seen, vmap_method="broadcast_all")

    @property
    def seen(self):
        return np.concatenate(self.batches)


def files(path):
    return {item: item.is_file() and item.read_bytes() for item in path.rglob("*")}


def environment():
    """For a new process that sees the checkout."""
    return os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"}


def python(*arguments, **options):
    """Run this Python in a new process."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=environment(), capture_output=True, text=True, timeout=600, **options
    )
