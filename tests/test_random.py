"""Statistical tests on the very streams that the step uses. Each level is 1e-4 or stricter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rdide_jax
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose

SHAPE = (16, 32, 50, 10)  # seeds, generations, members, components
LEVEL = 1e-4


def streams(seeds, generations):
    def of_seed(seed):
        first = random.first_stream(random.key_words(seed))
        return jax.lax.scan(lambda s, _: (random.next_stream(s), s), first, length=generations)[1]

    return jax.vmap(of_seed)(jnp.arange(seeds))


def words(purpose, part=0):
    draw = lambda stream: random.bits(stream, purpose, SHAPE[2:], part)
    return np.asarray(jax.jit(jax.vmap(jax.vmap(draw)))(streams(*SHAPE[:2])))


def assert_independent(first, second):
    for shift in (0, 14, 28):
        cells = 16 * (first >> shift & 15) + (second >> shift & 15)
        assert stats.chisquare(np.bincount(cells.ravel(), minlength=256)).pvalue > LEVEL


def test_the_step_uses_these_streams():
    state = rdide_jax.init([0.0], [1.0], key=3)
    for expected in np.asarray(streams(4, 3))[3]:
        np.testing.assert_array_equal(state.stream, expected)
        state = rdide_jax.step(jnp.sum, state)


def test_mixer_is_lowbias32():
    def plain(x):
        x = (x ^ x >> 16) * 0x7FEB352D % 2**32
        x = (x ^ x >> 15) * 0x846CA68B % 2**32
        return x ^ x >> 16

    inputs = [0, 1, 2, 0xDEADBEEF, 2**32 - 1]
    assert random._mix(np.array(inputs, np.uint32)).tolist() == [plain(x) for x in inputs]


def test_every_bit_is_fair_and_the_whole_is_uniform():
    drawn = words(Purpose.CROSSOVER).ravel()
    for bit in range(32):
        assert stats.binomtest(int((drawn >> bit & 1).sum()), drawn.size).pvalue > LEVEL / 32
    assert stats.kstest(drawn / 2**32, "uniform").pvalue > LEVEL


@pytest.mark.parametrize("axis", range(4), ids=["seeds", "generations", "members", "components"])
@pytest.mark.parametrize("lag", [1, 2])
def test_neighbours_are_independent(axis, lag):
    drawn = np.moveaxis(words(Purpose.CROSSOVER), axis, 0)
    # Disjoint pairs, as the chi-square test assumes.
    assert_independent(drawn[: -lag : 2 * lag], drawn[lag :: 2 * lag])


def test_purposes_and_parts_are_independent():
    assert_independent(words(Purpose.CROSSOVER), words(Purpose.REDRAW))
    assert_independent(words(Purpose.DONORS), words(Purpose.DONORS, part=1))


def test_words_repeat_as_often_as_chance_has_it():
    drawn = np.concatenate([words(Purpose(number)).ravel() for number in range(4)])
    repeats, expected = drawn.size - np.unique(drawn).size, drawn.size**2 / 2**33
    assert stats.poisson.ppf(LEVEL, expected) < repeats < stats.poisson.isf(LEVEL, expected)


def test_streams_never_repeat():
    pairs = np.asarray(streams(1000, 200)).reshape(-1, 2)
    assert len(np.unique(pairs, axis=0)) == len(pairs)


def test_float64_has_53_fair_bits(x64):
    drawn = np.asarray(random.uniform(streams(1, 1)[0, 0], Purpose.REDRAW, (50_000,), np.float64))
    whole = (drawn * 2**53).astype(np.uint64)
    np.testing.assert_array_equal(whole / 2**53, drawn)
    for bit in range(53):
        ones = int((whole >> np.uint64(bit) & np.uint64(1)).sum())
        assert stats.binomtest(ones, whole.size).pvalue > LEVEL / 53


def test_bell_has_the_moments_of_four_uniform_bytes():
    drawn = np.asarray(random.bell(streams(1, 1)[0, 0], Purpose.GAUSSIAN, (10**6,), np.float32))
    moments = drawn.mean(), drawn.var(), stats.skew(drawn), stats.kurtosis(drawn)
    np.testing.assert_allclose(moments, [0, 1, 0, -1.2 / 4], atol=0.015)


def test_every_kind_of_key():
    population = lambda key: np.asarray(rdide_jax.init([0.0], [1.0], key=key).population)
    seven = population(7)
    for key in (np.int8(7), jnp.int32(7), jnp.uint32(7), jax.random.key(7), jax.random.PRNGKey(7)):
        np.testing.assert_array_equal(population(key), seven)
    np.testing.assert_array_equal(population(-7), population(jnp.int32(-7)))
    others = [8, -7, 2**32 + 7, 2**64 - 1, jax.random.key(7, impl="rbg")]
    assert len({population(key).tobytes() for key in [7, *others]}) == 6


@pytest.mark.parametrize("key", [None, 0.5, "7", True, np.arange(3), 2**64])
def test_bad_keys(key):
    with pytest.raises((TypeError, ValueError), match="key"):
        rdide_jax.init([0.0], [1.0], key=key)
