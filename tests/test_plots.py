from dataclasses import replace

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import rdide_jax
from tests.support import pick, sphere


@pytest.fixture(scope="module")
def result():
    problems = [rdide_jax.Problem(fn, [-1, -1], 1) for fn in (sphere, lambda x: x[0])]
    yield rdide_jax.run_many(problems, range(5), max_evaluations=1500, history=True)
    pyplot.close("all")


def test_crossover_rates(result):
    shares = result.history.crossover_probabilities
    figure = rdide_jax.plot_crossover_rates(result, titles=["a", "b"])
    assert [panel.get_title() for panel in figure.axes] == ["a", "b"]
    line = figure.axes[1].lines[4]
    assert line.get_label() == "Cr = 0.9"
    assert_allclose(line.get_xydata(), np.c_[np.arange(30), shares[1, :, :, 4].mean(axis=0)], 1e-6)
    (panel,) = rdide_jax.plot_crossover_rates(pick(result, (0, 2))).axes
    assert_allclose(panel.lines[0].get_ydata(), shares[0, 2, :, 0])


def test_convergence_has_median_and_quartiles(result):
    first, second = rdide_jax.plot_convergence(result).axes
    values = result.history.fun[0]
    assert_allclose(first.lines[0].get_xydata(), np.c_[50 * np.arange(1, 31), np.median(values, 0)])
    band = first.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 50, 1]), np.sort(values[:, 0])[[1, 3]])
    assert (first.get_yscale(), second.get_yscale()) == ("log", "linear")
    rdide_jax.plot_convergence(pick(result, 1), minimum=-1, ax=first, label="slope")
    assert_allclose(first.lines[1].get_ydata(), np.median(result.history.fun[1], 0) + 1, atol=1e-7)


def test_refusals(result):
    with pytest.raises(ValueError, match="history=True"):
        rdide_jax.plot_convergence(rdide_jax.run(sphere, [0], [1], key=jax.random.key(0)))
    with pytest.raises(ValueError, match="1 axes, but the result has 2"):
        rdide_jax.plot_convergence(result, ax=pyplot.subplots()[1])
    with pytest.raises(ValueError, match="Only extended"):
        rdide_jax.plot_searches(result)


def test_a_band_is_as_thick_as_the_share_of_runs_in_its_search(result):
    history = pick(result.history, (0, slice(4)))
    search = np.zeros((4, 30), int)
    search[:3, 10:], search[0, 20:] = 1, 2
    history = replace(history, search=search, schedule=("fast", "local", "fast"))
    (panel,) = rdide_jax.plot_searches(history).axes
    assert [label.get_text() for label in panel.get_yticklabels()] == ["fast", "local"]
    edge = panel.collections[1].get_paths()[0].vertices
    thickness = [np.ptp(edge[edge[:, 0] == nfev, 1]) / 0.9 for nfev in (250, 750, 1250)]
    assert_allclose(thickness, [0, 0.75, 0.5])
