"""The parts of `costly`, against NumPy, SciPy and scikit-learn."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from sklearn.gaussian_process import kernels

import rdide_jax
from rdide_jax._algorithms.costly import cube, model, observations, process
from rdide_jax._algorithms.interface import Needs
from rdide_jax._numerics.triangular import inverse_factor
from rdide_jax._problem.outcome import Outcome

pytestmark = pytest.mark.usefixtures("x64")


def test_the_inverse_factor_skips_masked_rows():
    rng = np.random.default_rng(0)
    root, rows = rng.normal(size=(21, 30)), (rng.random(21) < 0.7) & (np.arange(21) < 15)
    matrix, expected = root @ root.T, np.zeros((21, 21))
    expected[np.ix_(rows, rows)] = np.linalg.inv(np.linalg.cholesky(matrix[np.ix_(rows, rows)]))
    assert_allclose(jax.jit(inverse_factor)(matrix, rows), expected, atol=1e-12)


def test_a_fit_is_near_the_most_probable_one_and_predicts_as_the_formulas_say():
    rng = np.random.default_rng(0)
    points, new, rows = rng.random((48, 3)), rng.random((5, 3)), np.arange(48) < 40
    targets = np.sin(7 * points[:, :1]) + points[:, 1:2] + 0.05 * rng.normal(size=(48, 1))
    gaps = process.gaps_between(points, points, None)
    fitted = jax.jit(process.fit, static_argnums=3)(gaps, targets, rows, False)
    x, y = points[rows], targets[rows, 0]

    def parts(logarithms):
        kernel = kernels.Matern(np.exp(logarithms[:3]), nu=2.5)
        inverse = np.linalg.inv(kernel(x) + (np.exp(logarithms[3]) + 1e-8) * np.eye(40))
        mean = (inverse @ y).sum() / (inverse.sum() + process._MEAN_WEIGHT)
        return kernel, inverse, mean, ((y - mean) @ inverse @ (y - mean) + 1) / 41

    def cost(logarithms):
        (_, inverse, _, variance), (centre, width) = parts(logarithms), process.priors(3, False)
        prior = (((logarithms - centre) / width) ** 2).sum()
        return (41 * np.log(variance) - np.linalg.slogdet(inverse)[1] + prior) / 2

    found, start = np.asarray(fitted.kernel.logarithms), process.priors(3, False)[0]
    assert cost(found) < optimize.minimize(cost, start).fun + 0.3 < cost(start) - 5
    assert found[0] < found[1] < found[2]  # the last variable does nothing
    kernel, inverse, mean, variance = parts(found)
    means, deviations = fitted.predict(process.gaps_between(new, points, None))
    cross = kernel(new, x)
    assert_allclose(means[:, 0], mean + cross @ inverse @ (y - mean), rtol=1e-7)
    assert_allclose(deviations[:, 0] ** 2, variance * (1 - (cross @ inverse * cross).sum(1)), 1e-6)


@pytest.mark.parametrize("lead", [-30, -4.1, -3.9, 0, 6])
def test_log_improvement(lead):
    scaled = lambda z: z * np.exp(stats.norm.logpdf(z - lead) + min(lead, 0) ** 2 / 2)
    expected = np.log(integrate.quad(scaled, 0, 20)[0]) - min(lead, 0) ** 2 / 2
    assert model.log_improvement(jnp.float32(lead)) == pytest.approx(expected, abs=2e-3)


def test_each_point_of_a_finite_space_has_a_place_of_its_own():
    masks = {"integer": [True, True, False, True], "log": [False, True, False, False]}
    space = rdide_jax.init([-3, 1, 0.5, 0], [4, 50, 0.5, 6], 0, **masks).space
    points = np.array(list(itertools.product(range(-3, 5), range(1, 51), [0.5], range(7))))
    places = np.asarray(cube.places_of(space, space.encode(jnp.array(points))))
    assert sorted(places) == list(range(len(points)))
    taken = jnp.ones(cube.PLACES, bool).at[places[1234]].set(False)
    assert (space.decode(cube.first_free(space, taken)) == points[1234]).all()


def test_a_full_memory_keeps_the_best_and_the_newest():
    space, room = rdide_jax.init([0], [1], 0).space, observations.CAPACITY
    values = np.random.default_rng(0).permutation(3 * room) / (3 * room)
    seen = observations.nothing_seen(space, Needs(), values.dtype)
    for part in np.split(values, 3):
        wanted = jnp.ones(room, bool)
        seen = jax.jit(observations.remember)(
            seen, space, part[:, None], Outcome(part), None, wanted
        )
    best = set(np.sort(values)[: room // 2])
    newest = [value for value in values if value not in best][-room // 2 :]
    assert set(np.ravel(seen.values)) == best | set(newest) and seen.count == 3 * room
