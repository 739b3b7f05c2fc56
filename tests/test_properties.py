"""Invariants over random boxes, masks and values. Shapes are few, to share programs."""

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rdide_jax

CASES = [
    (rdide_jax.published(4, memory_length=2), 1, "float64"),
    (rdide_jax.published(13, memory_length=3), 5, "float32"),
    (rdide_jax.extended(5, schedule=["local", "differential"]), 2, "float32"),
    (rdide_jax.extended(12, schedule=["differential", "fast"]), 6, "float64"),
]


@st.composite
def variables(draw, dtype):
    ends = st.floats(
        allow_nan=False, allow_infinity=False, allow_subnormal=False, width=8 * dtype.itemsize
    )
    lower = draw(ends)
    lower, upper = sorted([lower, draw(ends | st.just(lower))])
    return lower, upper, bool(np.ceil(lower) <= upper) and draw(st.booleans())


@pytest.mark.parametrize(("config", "dimension", "dtype"), CASES)
@settings(max_examples=12)
@given(data=st.data(), seed=st.integers(0, 2**32), spoiled=st.sampled_from([0, 0.3, 1]))
def test_invariants(config, dimension, dtype, data, seed, spoiled):
    drawn = [data.draw(variables(np.dtype(dtype))) for _ in range(dimension)]
    lower, upper, integer = np.array(drawn, dtype).T
    rng, integer = np.random.default_rng(seed), integer.astype(bool)
    most = np.finfo(dtype).max
    with jax.enable_x64(dtype == "float64"):
        first = state = rdide_jax.init(lower, upper, key=seed, config=config, integer=integer)
        best, restarted = np.nan, False
        for generation in range(80):
            points, state = rdide_jax.ask(state)
            points = np.asarray(points)
            assert ((points >= lower) & (points <= upper)).all()
            assert (points == np.round(points))[:, integer].all()
            # A level that falls and then holds, which brings on restarts.
            values = (
                np.floor(rng.random(len(points)) * max(9 - generation % 25, 0)) - generation // 25
            )
            wild = rng.choice([np.nan, np.inf, most, -most if seed % 2 else 0], len(points))
            values = np.where(rng.random(len(points)) < spoiled, wild, values)
            state = rdide_jax.tell(state, values)
            restarted |= int(state.age) <= generation
            best = np.fmin(best, np.fmin.reduce(values))
            if generation % 8 == 0:
                np.testing.assert_equal(float(state.best_value), best)
            for replicator in [state.crossover] + ([state.epoch.scale] if state.epoch else []):
                weights = np.asarray(replicator.weights)
                assert (weights >= 0).all() and 0.5 < weights.sum() < 2
        if spoiled == 0:
            assert restarted == (config.extension is not None)
        np.testing.assert_allclose(state.crossover.probabilities.sum(), 1, rtol=1e-6)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
