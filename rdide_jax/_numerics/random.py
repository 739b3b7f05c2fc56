"""Random draws from a keyed hash of a counter.

Threefry takes most of a generation's time, and does not fuse on a CPU. Here a draw is two
rounds of Chris Wellons's `lowbias32` mixer, so it fuses into the kernel that uses it. A stream
is two 32-bit words. Each generation has its own, and each purpose its own offset into it.
"""

import enum
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from rdide_jax._jax.barriers import kernel_barrier
from rdide_jax._jax.pytree import is_traced

Shape = tuple[int, ...]

_WORD = 2**32
_MANY_WORDS = 512  # set on `benchmarks.device`
_GOLDEN = 0x9E3779B9  # 2**32 over the golden ratio: its multiples stay far apart
_ROOT_TWO = 0x6A09E667


class Purpose(enum.IntEnum):
    """What a draw is for. The numbers decide every seeded result, so none is ever reused."""

    POPULATION = 0
    CROSSOVER_RATE = 1
    DONORS = 2
    CROSSOVER = 3
    FORCED_COMPONENT = 4
    REDRAW = 5
    NOISE = 6
    SCALE_FACTOR = 7
    SCALE_OFFSET = 8
    TOURNAMENT = 9
    GAUSSIAN = 11
    RESTART = 12
    FIRST_WIDTH = 13
    MEMBERS = 14
    CHOICE = 15
    CHOICE_REDRAW = 16
    CHOICE_RENEWAL = 17
    GRID = 18
    AXIS = 19
    CROSSING = 20
    MUTATION = 21
    USER = 22
    SCALARISATION = 30


def key_words(key: Any) -> ArrayLike:
    """The 32-bit words of a seed or a JAX key. A seed has the words of `jax.random.key(seed)`."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if not -(2**63) <= int(key) < 2**64:
            raise ValueError(f"key={key} does not fit in 64 bits; use a smaller seed.")
        return np.array(divmod(int(key) % 2**64, _WORD), np.uint32)
    if isinstance(key, Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return jax.random.key_data(key)
        if key.dtype == np.uint32 and key.shape in ((2,), (4,)):
            return key
        if jnp.issubdtype(key.dtype, jnp.integer) and key.ndim == 0:
            return _seed_words(key) if isinstance(key, Array) else key_words(int(key))
        raise TypeError(
            f"key must be one integer seed or one JAX key, but has shape {key.shape} and dtype "
            f"{key.dtype}. For several runs, use jax.vmap or rdide_jax.run_many."
        )
    raise TypeError(f"key must be an integer seed or a JAX key, such as key=0, but is {key!r}.")


def as_key(words: Array) -> Array:
    """An ordinary JAX key, for the user's functions, from pairs of words."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def are_many_keys(keys: Any) -> bool:
    """Whether this is a list or an array of seeds or keys, and not a single one."""
    if isinstance(keys, Array | np.ndarray):
        is_raw = keys.dtype == np.uint32 and keys.shape in ((2,), (4,))
        return keys.ndim > 0 and not is_raw
    return isinstance(keys, Sequence) and not isinstance(keys, str)


def rows_of_words(keys: Any) -> ArrayLike:
    """`key_words` of each seed or key along the first axis."""
    if is_traced(keys):
        return jax.vmap(key_words)(jnp.asarray(keys))
    if isinstance(keys, Array):
        typed = jnp.issubdtype(keys.dtype, jax.dtypes.prng_key)
        keys = np.asarray(jax.random.key_data(keys) if typed else keys)
    return np.stack([np.asarray(key_words(key)) for key in keys])


def _seed_words(seed: Array) -> Array:
    if seed.dtype.itemsize < 4:
        seed = seed.astype(jnp.int32)
    # Two shifts, because one by the full width of a 32-bit seed is undefined.
    return jnp.stack([(seed >> 16 >> 16).astype(jnp.uint32), seed.astype(jnp.uint32)])


def first_stream(words: ArrayLike) -> Array:
    words = jnp.pad(jnp.asarray(words), (0, np.size(words) % 2))
    stream = jnp.zeros(2, jnp.uint32)
    for start in range(0, words.size, 2):
        stream = next_stream(stream ^ words[start : start + 2])
    return stream


@jax.jit
def next_stream(stream: Array) -> Array:
    """A Feistel permutation of 64 bits: two runs that start apart never meet."""
    left, right = stream[0], stream[1]
    for index in range(1, 5):
        left, right = right, left ^ _mix(right + _multiple(index, _GOLDEN))
    return jnp.stack([left, right])


@partial(jax.jit, static_argnames=("purpose", "shape", "part"))  # to be traced once
def bits(stream: Array, purpose: Purpose, shape: Shape, part: int = 0) -> Array:
    """Uniform 32-bit words. Each `part` is a further independent array for the same purpose."""
    offset = 256 * part + int(purpose)
    counter = lax.iota(jnp.uint32, math.prod(shape))
    # Row by row, a CPU would leave its vectors partly empty.
    in_one_loop = len(shape) > 1 and counter.size >= _MANY_WORDS
    counter = counter if in_one_loop else counter.reshape(shape)
    inner = _mix(counter + (stream[0] + _multiple(offset, _GOLDEN)))
    words = _mix(inner ^ (stream[1] + _multiple(offset, _ROOT_TWO)))
    return kernel_barrier(words).reshape(shape) if in_one_loop else words


def uniform(stream: Array, purpose: Purpose, shape: Shape, dtype: DTypeLike) -> Array:
    """Uniform on [0, 1), with 24 random bits in float32 and 53 in float64."""
    high = _top_bits(bits(stream, purpose, shape), 24, dtype)
    if np.dtype(dtype) == np.float32:
        return high
    return high + _top_bits(bits(stream, purpose, shape, part=1), 29, dtype) * 2.0**-24


def coins(stream: Array, purpose: Purpose, shape: Shape, chance: Array) -> Array:
    """True with probability `chance`. 24 bits decide a coin, whatever the dtype."""
    return uniform(stream, purpose, shape, jnp.float32) < chance.astype(jnp.float32)


def bell(stream: Array, purpose: Purpose, shape: Shape, dtype: DTypeLike) -> Array:
    """Nearly normal, with mean 0 and variance 1: the sum of a word's four bytes."""
    words = bits(stream, purpose, shape)
    pairs = (words & 0x00FF00FF) + (words >> 8 & 0x00FF00FF)
    total = ((pairs & 0xFFFF) + (pairs >> 16)).astype(jnp.int32)
    return (total - 510).astype(dtype) * math.sqrt(3 / (256**2 - 1))


def below(stream: Array, purpose: Purpose, shape: Shape, limit: Any, part: int = 0) -> Array:
    """Uniform integers in [0, limit), up to a bias of limit / 2**32, or 2**23 if it is traced."""
    if not isinstance(limit, int):  # dividing by a number that the compiler does not know is slow
        share = _top_bits(bits(stream, purpose, shape, part), 23, jnp.float32)
        return (share * limit.astype(jnp.float32)).astype(jnp.int32).astype(jnp.uint32)
    return lax.rem(bits(stream, purpose, shape, part), np.uint32(limit))


def _top_bits(words: Array, count: int, dtype: DTypeLike) -> Array:
    # Through int32, because CPUs convert signed integers to floats faster.
    return (words >> (32 - count)).astype(jnp.int32).astype(dtype) * 2.0**-count


def _multiple(count: int, constant: int) -> np.uint32:
    return np.uint32(count * constant % _WORD)


def _mix(word: Array) -> Array:
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)
