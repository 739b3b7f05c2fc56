import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from rdide_jax._algorithms import operators
from rdide_jax._jax import arithmetic
from rdide_jax._jax.barriers import barrier
from rdide_jax._numerics import random, ranking
from rdide_jax._numerics.ranking import Score

STREAMS = np.random.default_rng(0).integers(2**32, size=(4000, 2), dtype=np.uint32)
LEVEL = 1e-4


def over_streams(draw):
    return np.asarray(jax.jit(jax.vmap(draw))(STREAMS))


@pytest.mark.parametrize("size", [4, 6])
def test_donors_are_distinct_and_all_triples_equally_likely(size):
    donors = over_streams(lambda s: jnp.stack(operators.distinct_donors(s, size, 3), axis=-1))
    for member in range(size):
        triples, counts = np.unique(donors[:, member], axis=0, return_counts=True)
        others = [index for index in range(size) if index != member]
        assert list(map(tuple, triples)) == list(itertools.permutations(others, 3))
        assert stats.chisquare(counts).pvalue > LEVEL


def test_one_uniform_component_is_forced():
    masks = over_streams(lambda s: operators.binomial_mask(s, jnp.array(0.0), (5, 7)))
    assert (masks.sum(axis=-1) == 1).all()
    assert stats.chisquare(masks.sum(axis=(0, 1))).pvalue > LEVEL


def test_other_components_cross_at_the_rate():
    rates = jnp.array([[0.3], [1.0]])
    counts = over_streams(lambda s: operators.binomial_mask(s, rates, (2, 4))).sum(axis=-1)
    expected = len(STREAMS) * stats.binom.pmf(range(4), 3, 0.3)
    assert stats.chisquare(np.bincount(counts[:, 0] - 1), expected).pvalue > LEVEL
    assert (counts[:, 1] == 4).all()


def test_components_outside_are_redrawn_not_clipped():
    box = jnp.array([0.0, 10, -1, 0, 0]), jnp.array([1.0, 20, 1, 1, 1])
    mutants = jnp.array([[-3, 25, jnp.nan, 0.5, 1]])
    repaired = over_streams(lambda s: operators.redraw_outside(s, mutants, box))[:, 0]
    for column, start, width in [(0, 0, 1), (1, 10, 10), (2, -1, 2)]:
        assert stats.kstest(repaired[:, column], "uniform", (start, width)).pvalue > LEVEL
    assert (repaired[:, 3:] == [0.5, 1]).all()


def test_halfway_to_bounds():
    box = jnp.zeros(3), jnp.ones(3)
    repaired = operators.halfway_to_bounds(jnp.array([[-1, 0.3, 7]]), jnp.full((1, 3), 0.5), box)
    assert_allclose(repaired, [[0.25, 0.3, 0.75]])


def test_a_tournament_winner_is_the_best_of_eight():
    scores = Score(jnp.arange(200.0)[::-1], None)
    places = 199 - over_streams(lambda s: operators.tournament_winners(s, scores, 200, 8))
    # The least of 8 uniform draws has mean 1/9 of the range.
    assert (places + 0.5).mean() == pytest.approx(200 / 9, rel=0.04)


def test_current_to_winner_on_worked_numbers():
    population = jnp.array([[1.0], [2], [4]])
    donors = [jnp.array([1, 2, 0]), jnp.array([2, 0, 1])]
    mutants = operators.current_to_winner_1(population, population, jnp.zeros(3, int), donors, 0.5)
    expected = [1 + (0 + 2 - 4) / 2, 2 + (1 - 2 + 4 - 1) / 2, 4 + (1 - 4 + 1 - 2) / 2]
    assert_array_equal(mutants[:, 0], expected)


def test_coins_have_their_chance():
    heads = over_streams(lambda s: random.coins(s, random.Purpose.CHOICE, (3,), jnp.array(0.25)))
    assert stats.binomtest(int(heads.sum()), heads.size, 0.25).pvalue > LEVEL


@pytest.mark.parametrize("size", [12, 300], ids=["pairwise", "sorted"])
def test_ranking_matches_a_plain_sort(size):
    rng = np.random.default_rng(size)
    values = rng.choice([-np.inf, 0, 1, 2, np.inf, np.nan], size).astype(np.float32)
    violations = rng.choice([0, 0, 1, np.inf], size).astype(np.float32)
    key = lambda i: (violations[i], np.isnan(values[i]), 0 if np.isnan(values[i]) else values[i])
    order = sorted(range(size), key=key)
    scores = Score(jnp.array(values), jnp.array(violations))
    assert_array_equal(np.argsort(ranking.ranks(scores)), order)
    assert ranking.best_index(scores) == order[0]


@pytest.mark.parametrize("rows", [1, 7, 67, 201])
def test_written_out_arithmetic(rows):
    left, right = np.random.default_rng(0).integers(-9, 9, (2, rows, 3)).astype(np.float32)
    assert_array_equal(jax.jit(arithmetic.ordered_sum)(left), left.sum(axis=0))
    assert_array_equal(arithmetic.weighted_sum(left, right), (left * right).sum(axis=0))
    assert_array_equal(arithmetic.weighted_sum(left[:, 0], right), left[:, 0] @ right)


def test_a_barrier_changes_no_value():
    values = np.array([-np.inf, -0.0, 1e-37, 1 / 3, 3e38, np.inf, np.nan], np.float32)
    assert np.asarray(barrier(values)).tobytes() == values.tobytes()
    assert_array_equal(barrier(values > 0), values > 0)
