"""Each rule that ends an epoch, on values to which no other rule applies; and what follows."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import rdide_jax
from rdide_jax._algorithms.extended import kinds
from rdide_jax._algorithms.extended.kinds import Landscape
from rdide_jax._algorithms.extended.schedule import hand_over
from tests.support import rosenbrock

SIZE = 24  # in two variables, differential evolution then has one batch of members
SPREAD = np.linspace(0, 1, SIZE, dtype=np.float32)


def epoch_lengths(search, cases, generations, dimension=2, size=SIZE, constrained=False):
    """A case gives the values, or the constraint, from the points and the generation."""

    def follow(index):
        def advance(state, time):
            x, state = rdide_jax.ask(state)
            told = jnp.stack([case(x, time) + jnp.zeros(size) for case in cases.values()])[index]
            state = rdide_jax.tell(state, told, told[:, None] if constrained else None)
            return state, state.age == 0

        config = rdide_jax.extended(size, schedule=search.split())
        state = rdide_jax.init([-2] * dimension, 2, key=0, config=config, constrained=constrained)
        return jax.lax.scan(advance, state, jnp.arange(float(generations)))[1]

    ends = np.asarray(jax.jit(jax.vmap(follow))(jnp.arange(len(cases))))
    lengths = (np.diff(np.flatnonzero(row), prepend=-1).tolist() for row in ends)
    return dict(zip(cases, lengths, strict=True))


def test_a_gaussian_epoch():
    cases = {
        "improves": lambda x, t: SPREAD - t,
        "settles": lambda x, t: jnp.where(t < 3, SPREAD - t, -5),
        "stalls": lambda x, t: SPREAD,
        "lags far": lambda x, t: jnp.where(t == 0, -1000, 9 * SPREAD - t),
        "lags a little": lambda x, t: jnp.where(t == 0, -1000, 11 * SPREAD - t),
        "crosses a plain": lambda x, t: jnp.where(t < 2, -1000 * t, -SPREAD * 1.01**t),
    }
    lengths = epoch_lengths("fast", cases, 50)
    assert lengths["improves"] == lengths["lags a little"] == []
    assert lengths["crosses a plain"] == [2]
    assert lengths["settles"][0] == 4 and lengths["lags far"][0] == 2
    assert lengths["stalls"] == [2 + 33]  # it waits 30 + 30 D / size generations


def test_an_epoch_that_creeps_ends_if_another_search_can_finish_its_point():
    cases = {
        "stagnates": lambda x, t: jnp.where(t == 0, 0, (SPREAD - t) / 100 - 100),
        "is still wide": lambda x, t: jnp.where(t == 0, 0, SPREAD - t - 100),
        "closes in": lambda x, t: jnp.where(t == 0, 100, (1 + SPREAD) / 100 / 2**t),
    }
    lengths = epoch_lengths("fast quasi-newton", cases, 30)
    assert lengths["stagnates"][0] == 1 + 2 * 5  # a period is 50 D + 5 D² evaluations
    assert lengths["is still wide"] == lengths["closes in"] == []
    assert epoch_lengths("fast", cases, 30)["stagnates"] == []


def test_a_differential_epoch():
    after_a_record = lambda t, values: jnp.where(t < 2, -1000 * t, values)
    cases = {
        "settles": lambda x, t: jnp.where(t < 3, SPREAD - t, -5),
        "stalls": lambda x, t: SPREAD,
        "lags far": lambda x, t: after_a_record(t, SPREAD - t),
        "falls behind": lambda x, t: after_a_record(t, 100 * SPREAD - t),
        "catches up": lambda x, t: after_a_record(t, 100 * SPREAD - 9 * t),
    }
    lengths = epoch_lengths("differential", cases, 230)
    assert lengths["settles"][0] == 4 and lengths["lags far"][:2] == [2, 4]
    assert lengths["stalls"] == [2 + 221]  # it waits 200 + 10 D generations
    assert lengths["falls behind"][:2] == [2, 93] and lengths["catches up"] == [
        2
    ]  # a period is 30 + 8 D


def test_a_hopping_epoch_ends_when_a_lap_gains_little():
    after_a_fall = lambda t, values: jnp.where(t == 0, 0, values - 1000)
    cases = {
        "stagnates": lambda x, t: after_a_fall(t, SPREAD - 0.3 * t),
        "gains": lambda x, t: after_a_fall(t, SPREAD - 0.5 * t),
    }
    lengths = epoch_lengths("hopping", cases, 90)
    assert (
        lengths["stagnates"][0] == 1 + 2 * 28 and lengths["gains"] == []
    )  # a period is 18 + 4.8 D


def test_an_epoch_with_no_feasible_point():
    cases = {
        "stuck": lambda x, t: 1 + (SPREAD - t) / 1e5,
        "on its way": lambda x, t: 1 + (SPREAD - t) / 1e2,
    }
    lengths = epoch_lengths("differential", cases, 20, constrained=True)
    assert lengths["stuck"][0] == 2 and lengths["on its way"] == []


def test_a_coordinate_epoch():
    cases = {
        "no line helps": lambda x, t: 0,
        "each line helps": lambda x, t: jnp.where(t == 0, 0, -abs(x).sum(axis=1)),
    }
    lengths = epoch_lengths("coordinate", cases, 35, dimension=6)
    assert lengths["no line helps"][0] == 1 + 3 * 5 and lengths["each line helps"] == [1 + 6 * 5]


def test_a_quasi_newton_epoch(x64):
    valley = jax.vmap(rosenbrock)
    moving = lambda x, t: ((x - jnp.sin(t)) ** 2).sum(axis=1)
    cases = {
        "arrives": lambda x, t: 1 + (x**2).sum(axis=1),
        "is still on its way": lambda x, t: valley(x),
        "lags far": lambda x, t: jnp.where(t == 0, -1e6, valley(x)),
        "finds nothing": lambda x, t: moving(x, t) + 10 * t,
        "never arrives": lambda x, t: moving(x, t) - 10 * t,
    }
    lengths = epoch_lengths("quasi-newton", cases, 150, size=6)
    first = {name: found[0] for name, found in lengths.items()}
    assert first["arrives"] <= 8 and first["lags far"] <= 10 < 20 <= first["is still on its way"]
    # It may take 40 + 15 D steps, and a line search counts as three more.
    assert first["finds nothing"] <= 30 and 2 * 70 / 4 <= first["never arrives"] < 70


def test_the_search_that_is_owed_most_comes_next(monkeypatch):
    config = rdide_jax.extended(schedule=["quasi-newton", "fast", "differential"])
    monkeypatch.setattr(kinds, "DEFAULT_SCHEDULE", config.extension.schedule)
    portfolio = rdide_jax.init([0], [1], key=0, config=config).learned

    def after_fast(spent, improved=False, usable=(True, True, True)):
        names = itertools.compress(["quasi_newton", "gaussian", "differential"], usable)
        before = replace(
            portfolio,
            position=jnp.int32(1),
            spent=jnp.float32(spent),
            memories=dict.fromkeys(names),
        )
        is_new_record = jnp.array(improved)
        landscape = Landscape(choices=True)
        return hand_over(before, config, landscape, jnp.float32(35), is_new_record, is_new_record)

    # Shares are 0.4, 0.7 and 9, and delays 0, 35 and 2500, so turns are at 250, 100 and 278.
    assert after_fast([100, 0, 0]).position == 1
    assert after_fast([60, 140, 0]).position == 0
    assert after_fast([400, 700, 0]).position == 2
    assert after_fast([400, 700, 0], usable=(True, True, False)).position == 0
    finishing = after_fast([400, 700, 0], improved=True)
    assert finishing.position == 0 and finishing.has_seen_record.tolist() == [False, True, False]
    assert finishing.spent.tolist() == [400, 735, 0]
    monkeypatch.undo()  # a schedule that a user names has no delays
    assert after_fast([100, 0, 0]).position == 2
