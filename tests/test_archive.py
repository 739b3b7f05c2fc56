"""The archive of trade-offs, against a plain NumPy version and moocore's hypervolumes."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

from rdide_jax._numerics.ranking import Score, dominators
from rdide_jax._state import archive as archives
from rdide_jax._state.archive import hypervolume

add = jax.jit(archives.add)


def filled(values, size, batch=10):
    """Each member is its own row's number."""
    archive = archives.empty(size, values.shape[1], jnp.zeros(1), Score(jnp.float32(np.nan), None))
    for rows in np.arange(len(values)).reshape(-1, batch):
        archive = add(archive, jnp.float32(rows[:, None]), Score(values[rows], None), True)
        yield archive


def held(archive):
    front = archives.in_order(archive)
    return np.asarray(front.x[: front.size, 0], int), np.asarray(front.fun[: front.size])


def near_a_sphere(count, objectives, seed=0):
    rng = np.random.default_rng(seed)
    rays = np.abs(rng.normal(size=(count, objectives)))
    radii = 1 + 0.1 * rng.random((count, 1))
    return np.float32(radii * rays / np.linalg.norm(rays, axis=1, keepdims=True))


@pytest.mark.parametrize("objectives", [2, 3])
def test_with_room_it_holds_just_the_points_that_none_dominates(objectives):
    values = np.random.default_rng(0).integers(0, 30, (200, objectives)).astype(np.float32)
    values[::7, 0], values[::11, 1], values[3] = np.nan, np.inf, -np.inf
    *_, archive = filled(values, 40)
    rows, found = held(archive)
    finite = values[np.isfinite(values).all(axis=1)]
    expected = np.unique(moocore.filter_dominated(finite), axis=0)
    assert (np.unique(found, axis=0) == expected).all() and len(found) == len(expected) > 2
    assert (values[rows] == found).all() and (np.diff(found[:, 0]) >= 0).all()
    lags = dominators(finite, None, np.ones(len(finite), bool))
    assert (np.unique(finite[np.asarray(lags) == 0], axis=0) == expected).all()


def test_with_two_objectives_it_drops_the_least_hypervolume_each_time():
    values = np.concatenate([np.float32([[0, 1], [1, 0]]), near_a_sphere(298, 2).clip(0.01, 0.99)])
    expected, reference = values[:0], 1 + archives._MARGIN
    for point in values:
        expected = moocore.filter_dominated(np.concatenate([expected, point[None]]))
        if len(expected) > 12:
            least = np.argmin(moocore.hv_contributions(expected, ref=reference))
            expected = np.delete(expected, least, axis=0)
    *_, archive = filled(values, 12, batch=1)
    assert sorted(held(archive)[1].tolist()) == sorted(expected.tolist())


@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_a_thinned_front_keeps_most_of_the_volume_and_the_estimate_is_near(objectives):
    values = near_a_sphere(1000, objectives)
    *earlier, archive = filled(values, 40)
    found, volume = held(archive)[1], lambda rows: moocore.hypervolume(rows, ref=1.2)
    assert volume(found) > 0.997 * max(volume(held(one)[1]) for one in earlier[::5])
    assert len(found) == 40 and volume(found) > 1.02 * volume(values[:40])
    least, most = values[:10].min(axis=0), values[:10].max(axis=0)
    exact = moocore.hypervolume((found - least) / (most - least) / 2, ref=1)
    assert jax.jit(hypervolume)(archive) == pytest.approx(exact, rel=0.05)
