"""Writes the step's random words to standard output, for a statistical test suite.

python -m benchmarks.streams generations | dieharder -g 200 -d 0
"""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._cli.parser import Parser
from rdide_jax._numerics import random

_SIZE, _DIMENSION, _STREAMS = 50, 10, 1024


def _generation_words(stream: Array) -> Array:
    """The words for the crossover and the redraw of one generation, side by side."""
    purposes = random.Purpose.CROSSOVER, random.Purpose.REDRAW
    words = [random.bits(stream, purpose, (_SIZE, _DIMENSION)) for purpose in purposes]
    return jnp.stack(words, axis=-1).ravel()


def _seed_stream(seed: Array) -> Array:
    return random.first_stream(random.key_words(seed))


@jax.jit
def _one_run(stream: Array) -> tuple[Array, Array]:
    stream, streams = lax.scan(lambda s, _: (random.next_stream(s), s), stream, length=_STREAMS)
    return stream, jax.vmap(_generation_words)(streams)


@jax.jit
def _many_seeds(first: Array) -> tuple[Array, Array]:
    streams = jax.vmap(_seed_stream)(first + jnp.arange(_STREAMS))
    return first + _STREAMS, jax.vmap(_generation_words)(streams)


def main() -> None:
    parser = Parser(prog="benchmarks.streams", description=__doc__)
    parser.add_argument(
        "order",
        choices=["components", "generations", "seeds"],
        help="what differs between one word and the next",
    )
    order = parser.parse_args().order
    produce, carry = (_many_seeds, 0) if order == "seeds" else (_one_run, _seed_stream(0))
    with contextlib.suppress(BrokenPipeError), open(sys.stdout.fileno(), "wb", 0) as output:
        while True:
            carry, words = produce(carry)
            output.write(np.asarray(words if order == "components" else words.T).tobytes())


if __name__ == "__main__":
    main()
