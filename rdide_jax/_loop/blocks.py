"""Generations in blocks, for accelerators.

An accelerator makes the host wait at each decision, but not within a loop of known length. So it
decides only between blocks, and a run that ends or changes its search within one waits, frozen.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithm.extended import DRAWING
from rdide_jax._base.lanes import max_over_lanes, mean_over_lanes
from rdide_jax._base.pytree import T

PUBLISHED_BLOCK = 16
# Unrolling fuses the counters of neighbours, and lengthens compiling. More than this gains nothing.
_FROZEN_UNROLL, _WHOLE_UNROLL = 4, 8
_EXTENDED_BLOCK = 8


def published_block(generation: Callable[[T], T], carry: T) -> T:
    return _repeat(PUBLISHED_BLOCK, generation, carry, _FROZEN_UNROLL)


def whole_blocks(generation: Callable[[T], T], has_room: Callable[[T], Array], carry: T) -> T:
    """Blocks within which no run ends, so that none need be frozen. A CPU does none."""
    block = partial(_repeat, PUBLISHED_BLOCK, generation, unroll=_WHOLE_UNROLL)
    return lax.platform_dependent(
        carry, cpu=lambda carry: carry, default=partial(lax.while_loop, has_room, block)
    )


def extended_blocks(
    generation: Callable[[str, T], T], stages: Callable[[T], dict[str, Array]], carry: T
) -> T:
    """Open the epochs that are due, then run each search for as long as most runs are in it.

    Loops stand in for conditionals, since a GPU's compiler copies all that passes through those.
    """

    def leads(stage: str, carry: T) -> Array:
        now = stages(carry)
        shares = mean_over_lanes(jnp.stack(list(now.values())).astype(jnp.float32))
        own = shares[list(now).index(stage)]
        return (own > 0) & (own >= shares.max())

    carry = lax.while_loop(
        lambda carry: max_over_lanes(stages(carry)[DRAWING]), partial(generation, DRAWING), carry
    )
    for stage in stages(carry):
        if stage != DRAWING:
            block = partial(_repeat, _EXTENDED_BLOCK, partial(generation, stage))
            carry = lax.while_loop(partial(leads, stage), block, carry)
    return carry


def _repeat(count: int, generation: Callable[[T], T], carry: T, unroll: int = 1) -> T:
    return lax.fori_loop(0, count, lambda _, carry: generation(carry), carry, unroll=unroll)
