"""Hopping between false minima, and learning whether that suits the problem."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import rdide_jax
from rdide_jax._algorithm import contest, epochs
from rdide_jax._algorithm.searches import KINDS, differential
from rdide_jax._algorithm.searches.interface import Batch
from rdide_jax._base.ranking import Score


def test_a_hop_starts_near_the_best_point_but_for_some_variables():
    config, choices = rdide_jax.extended(40, schedule=["hopping"]), np.arange(10) == 9

    def members(seed):
        state = rdide_jax.init([-1] * 10, [1] * 9 + [5], seed, config=config, categorical=choices)
        view = epochs.view_of(state)
        view = replace(view, record=view.box[1] - view.half / 100)
        drawn = Batch(state.population, Score(jnp.zeros(40), None))
        memory, settings = state.learned.memories["differential"], KINDS["hopping"].settings
        begun = differential.SEARCH.begin(memory, view, drawn, jnp.array(True), settings)
        return (begun.members - view.record[None]) / view.half[None]

    offsets = np.asarray(jax.jit(jax.vmap(members))(jnp.arange(200)))
    assert offsets.min() >= -2 and offsets.max() <= 0.0101  # inside the box
    reach = np.abs(offsets).max(axis=1)
    redrawn = reach > 1.5
    assert (redrawn | (reach <= 0.6)).all() and reach[:, :9].min() > 0.05
    assert set(redrawn.sum(axis=1)) == set(range(1, 11))
    assert (reach[~redrawn[:, 9], 9] < 1e-6).all()  # a choice is kept or drawn, never nudged


def test_the_contest_against_worked_numbers():
    kinds = [KINDS[name] for name in ("quasi-newton", "patient", "local", "hopping")]

    def weights_after(*ends, rate=0.1):
        standing = contest.undecided(jnp.float32)
        for place, end in ends:
            standing = contest.judged(standing, kinds, place, jnp.float32(end), jnp.float32(rate))
        return np.log(contest.weights(standing, kinds))

    towards_hopping = np.array([0, -0.5, -0.5, 0.5])
    for ends, lead in [
        ([(1, 5)], 0),  # it has no rival yet
        ([(1, 5), (3, 4)], 0.7),
        ([(1, 5), (3, 4), (0, 1), (2, 1)], 0.7),  # only the champions count
        ([(1, 5), (3, 4), (1, 3)], 0.55),
        ([(1, np.inf), (3, np.inf)], 0),
        ([(1, 5)] + [(3, 4)] * 5, np.log(16)),
        ([(1, 5)] + [(3, 6)] * 12, -np.log(4)),
    ]:
        assert_allclose(weights_after(*ends), lead * towards_hopping, atol=1e-6)
    assert not weights_after((1, 5), (3, 4), rate=0).any()


def test_the_run_learns_which_family_suits_its_problem():
    rng = np.random.default_rng(0)
    turn, holes = np.linalg.qr(rng.normal(size=(10, 10)))[0], rng.uniform(-4, 4, (5, 12, 2))

    def funnel(x):
        z = jnp.asarray(turn, x.dtype) @ (x - 1)
        return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))

    def traps(x):
        """Each pair of variables has twelve holes, whose places say nothing of their depths."""
        distances = jnp.abs(x.reshape(5, 1, 2) - jnp.asarray(holes, x.dtype)).sum(axis=2)
        return (4 * distances + jnp.arange(12.0)[None] / 3).min(axis=1).sum()

    def lead(case, seed):
        fn = lambda x, case: jnp.where(case == 0, funnel(x), traps(x))
        config = rdide_jax.extended(schedule=["patient", "hopping"])
        result = rdide_jax.run(
            fn, [-5] * 10, 5, seed, args=(case,), config=config, max_evaluations=30_000
        )
        return result.state.learned.contest.lead

    leads = jax.vmap(jax.vmap(lead, (None, 0)), (0, None))(jnp.arange(2), jnp.arange(9))
    in_a_funnel, among_traps = np.median(leads, axis=1)
    assert in_a_funnel < -0.5 and among_traps > 1
