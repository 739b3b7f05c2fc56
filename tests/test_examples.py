import importlib

import numpy as np
import pytest

import rdide_jax
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.fixture(autouse=True)
def _as_scripts(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")


@pytest.fixture
def only(monkeypatch):
    """Leave `extended` the one search that does an example's work, which compiles much sooner."""
    whole = rdide_jax.extended
    return lambda search: monkeypatch.setattr(
        rdide_jax, "extended", lambda: whole(schedule=[search])
    )


def example(name):
    return importlib.import_module(name).main


def test_mass_trials():
    success = example("mass_trials")(runs=12)
    assert success[3] >= 0.9 and success[0] < success[3]


def test_tune_training(capsys):
    result, best = example("tune_training")(budgets=(12, 48), seeds=2)
    assert result.fun == best["rdide_jax"].min() < 0.7 and 0.8 < result.aux <= 1  # chance is 0.1
    lines = capsys.readouterr().out.splitlines()
    for line, (name, values) in zip(lines[2:5], best.items(), strict=True):
        first, second = values[:, 1]
        assert (values[:, 1] <= values[:, 0]).all() and line.startswith(name)
        printed = [float(word) for word in line.split()[-3::2]]
        assert printed == pytest.approx([(first + second) / 2, abs(first - second) / 2], abs=1e-4)


def test_tune_many_seeds():
    tuned, untuned = example("tune_many_seeds")(seeds=2, budget=20)
    assert (tuned < untuned).all() and (tuned < 0.7).all()  # the mean alone gives 1


def test_trade_off(tmp_path):
    sizes, errors = example("trade_off")(budget=25, picture=tmp_path / "front.png").T
    assert (np.diff(sizes) > 0).all() and (np.diff(errors) < 0).all() and len(sizes) > 4
    assert errors[-1] < 0.3 and (tmp_path / "front.png").stat().st_size > 10_000


def test_fit_ode(only):
    only("quasi-newton")
    fitted, at_the_true_rates = example("fit_ode")(series=3)
    assert (np.asarray(fitted) <= at_the_true_rates).all()


def test_evolve_policy(tmp_path):
    costs = example("evolve_policy")(seeds=2, picture=tmp_path / "curves.png")
    # Balancing gets 0.25 of the untrained cost, and only damping the swing gets up to 0.75.
    # One seed in eight gets no further than that.
    shares = costs["rdide_jax"] / costs["untrained"]
    assert shares.min() < 0.4 and shares.max() < 0.8
    assert (tmp_path / "curves.png").stat().st_size > 10_000


def test_tune_sklearn(tmp_path, monkeypatch):
    module, fits = importlib.import_module("tune_sklearn"), []
    decoded = module.decoded
    monkeypatch.setattr(module, "decoded", lambda x: fits.append(decoded(x)) or decoded(x))
    first, best = module.main((30,), seeds=2, checkpoint=tmp_path / "run")
    assert first.fun == best["rdide_jax"][0, 0] < 0.8  # the mean alone gives 1
    assert len({str(settings) for settings in fits[: first.nfev]}) == first.nfev
    with_search = len(fits)
    again, _ = module.main((30,), seeds=2, checkpoint=tmp_path / "run")
    checked = 2 + 2  # of the members, and of the cache
    assert again.fun == first.fun and len(fits) == 2 * with_search - first.nfev + checked


def test_own_mutation(tmp_path):
    results = example("own_mutation")(runs=4, picture=tmp_path / "mutations.png")
    published, variant = (np.median(result.fun, axis=1) for result in results.values())
    assert variant[0] < published[0] and (tmp_path / "mutations.png").stat().st_size > 10_000
    assert results["variant"].history.mutations[2] == "towards_the_better_half"


def test_compare_variants(tmp_path, capsys):
    comparison = example("compare_variants")(2, 15, slice(0, 10, 9), tmp_path / "ecdf.png")
    assert comparison.success[:, 0].all() and "f10 ellipsoidal rotated" in capsys.readouterr().out
    assert comparison.success[3, 1].mean() > 0.8 and (tmp_path / "ecdf.png").stat().st_size > 10_000


def test_control():
    assert (example("control")(episodes=4) > 0).all()  # its lead over the cross-entropy method
