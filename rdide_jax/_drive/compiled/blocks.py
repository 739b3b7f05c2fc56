"""Generations in blocks, for accelerators.

An accelerator makes the host wait at each decision, but not within a loop of known length. So it
decides only between blocks. A run that ends within one is frozen, and so is one that has to be
prepared, until the next block begins.
"""

from collections.abc import Callable
from functools import partial

from jax import Array, lax

from rdide_jax._base.pytree import T

# Set on `benchmarks.gpu_counts`.
BLOCK = 16
_BLOCK_WITH_PAUSES = 8  # a run that pauses loses half a block
# Unrolling saves the copies between neighbours, and lengthens compiling.
_FROZEN_UNROLL, _WHOLE_UNROLL = 4, 8


def block(generation: Callable[[T], T], carry: T, pauses: bool) -> T:
    return _repeat(_BLOCK_WITH_PAUSES if pauses else BLOCK, generation, carry, _FROZEN_UNROLL)


def whole_blocks(generation: Callable[[T], T], has_room: Callable[[T], Array], carry: T) -> T:
    """Blocks within which no run ends, so that none need be frozen. A CPU does none."""
    whole = partial(_repeat, BLOCK, generation, unroll=_WHOLE_UNROLL)
    return lax.platform_dependent(
        carry, cpu=lambda carry: carry, default=partial(lax.while_loop, has_room, whole)
    )


def _repeat(count: int, generation: Callable[[T], T], carry: T, unroll: int) -> T:
    return lax.fori_loop(0, count, lambda _, carry: generation(carry), carry, unroll=unroll)
