"""Studies share a few programs: most have three floats."""

import json
import pickle
import threading
from importlib.util import find_spec

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

from rdide_jax._adapters import optuna_search
from rdide_jax._adapters.optuna_repeats import Tried
from rdide_jax.optuna import RDIDESampler
from tests.support import ROOT

optuna.logging.set_verbosity(optuna.logging.ERROR)


@pytest.fixture(autouse=True)
def _an_early_handover(request, monkeypatch):
    """So that short studies go through both the model and `extended`."""
    if "modelled" not in request.fixturenames:
        monkeypatch.setattr(optuna_search, "MODELLED_TRIALS", 14)


@pytest.fixture
def modelled():
    """The model chooses as many trials as it does for users."""


if find_spec("optuna.testing.pytest_samplers"):  # the oldest versions lack it
    from optuna.testing import pytest_samplers as checks

    class TestOptunasOwnChecks(
        checks.BasicSamplerTestCase,
        checks.RelativeSamplerTestCase,
        checks.MultiObjectiveSamplerTestCase,
    ):
        @pytest.fixture
        def sampler(self):
            return lambda: RDIDESampler(seed=0)


def bowl(trial):
    """Random search would need about 10**9 trials to get below 1e-4."""
    return sum((trial.suggest_float(name, -5, 5) - 1 / 3) ** 2 for name in "xyz")


def studied(objective, trials, seed=0, catch=(), **options):
    study = optuna.create_study(sampler=RDIDESampler(seed=seed), **options)
    study.optimize(objective, n_trials=trials, catch=catch)
    return study


def tried(study):
    return [trial.params for trial in study.trials]


def test_a_seed_repeats_a_study_in_either_direction(optimised):
    study = studied(bowl, 80)
    assert study.best_value < 1e-10  # beyond float32
    assert tried(studied(lambda trial: -bowl(trial), 80, direction="maximize")) == tried(study)
    assert tried(studied(bowl, 1, seed=1))[0] != tried(study)[0]


def test_a_study_goes_on_after_reopening_and_pickling(optimised, tmp_path):
    first, second = (optuna.storages.RDBStorage(f"sqlite:///{tmp_path}/study.db") for _ in range(2))
    studied(bowl, 21, storage=first, study_name="bowl")
    study = studied(bowl, 9, storage=second, study_name="bowl", load_if_exists=True)
    study.sampler = pickle.loads(pickle.dumps(study.sampler))
    study.optimize(bowl, n_trials=5)
    assert tried(study) == tried(studied(bowl, 35))
    for storage in (first, second):
        storage.remove_session()
        storage.engine.dispose()


def test_one_sampler_serves_one_study_after_another(optimised):
    first = studied(bowl, 20)
    second = optuna.create_study(sampler=first.sampler)
    second.optimize(bowl, n_trials=20)
    assert tried(second) == tried(first)


def test_two_workers_share_a_study_and_outlive_a_third(optimised):
    """They have nothing in common but the storage, as processes have."""
    storage = optuna.storages.InMemoryStorage()
    first = studied(bowl, 12, storage=storage, study_name="shared")
    bowl(first.ask())  # and never told
    second = optuna.load_study(study_name="shared", storage=storage, sampler=RDIDESampler(seed=0))
    for _ in range(50):
        trials = [(study, trial := study.ask(), bowl(trial)) for study in (first, second)]
        assert trials[0][1].params != trials[1][1].params
        for study, trial, value in reversed(trials):
            study.tell(trial, value)
    assert first.best_value < 1e-8


def test_threads(optimised):
    meeting = threading.Barrier(2, timeout=120)

    def objective(trial):
        value = bowl(trial)
        meeting.wait()
        return value

    study = studied(bowl, 0)
    study.optimize(objective, n_trials=120, n_jobs=2)
    assert study.best_value < 1e-6


def test_failed_and_pruned_trials_are_steered_away_from(optimised):
    def objective(trial):
        value = bowl(trial)
        if trial.params["x"] > 2:
            raise ArithmeticError
        if trial.params["y"] < -2:
            trial.report(-1000, step=0)  # not to be believed
            raise optuna.TrialPruned
        return np.nan if trial.params["z"] > 3 else value

    study = studied(objective, 100, catch=ArithmeticError, pruner=optuna.pruners.HyperbandPruner())
    assert {TrialState.FAIL, TrialState.PRUNED} < {trial.state for trial in study.trials}
    assert study.best_value < 1e-6


def test_an_enqueued_trial_is_built_on(optimised):
    def needle(trial):
        value = bowl(trial)
        return value - 100 if value < 0.01 else -trial.params["x"]

    study = studied(needle, 30)
    assert study.best_value >= -5
    study.enqueue_trial({"x": 0.3, "y": 0.3, "z": 0.3})
    study.enqueue_trial({"y": 4.0})
    study.optimize(needle, n_trials=60)
    assert study.trials[31].params["y"] == 4 and study.best_value < -100 + 1e-6


def test_ranges_that_change(optimised):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        y, z = trial.suggest_float("y", x - 1, x + 1), trial.suggest_float("z", 0, top)
        return (x - 0.5) ** 2 + (y - 0.25) ** 2 + (z - 3) ** 2

    top = 1
    study = studied(objective, 30)
    top = 4
    study.optimize(objective, n_trials=90)
    assert all(abs(params["y"] - params["x"]) <= 1 for params in tried(study))
    assert study.best_value < 1e-6


def test_a_failure_by_chance_does_no_lasting_harm(optimised, modelled):
    def objective(trial):
        value = bowl(trial)
        return np.nan if trial.number in (10, 20, 21) else value

    assert studied(objective, 50).best_value < 1e-3


def test_narrowed_ranges_are_searched_with_the_trials_in_them(optimised, modelled):
    def objective(trial):
        return sum((trial.suggest_float(name, *ends) - 3) ** 2 for name in "xyz")

    ends = -10, 10
    study = studied(objective, 30)
    ends = 2, 5
    study.optimize(objective, n_trials=20)
    later = np.array([list(params.values()) for params in tried(study)[30:]])
    assert len(np.unique(later, axis=0)) == 20 and ((later >= 2) & (later <= 5)).all()
    read = enumerate(tried(study)[:-1])  # the last is read when the next begins
    inside = {number for number, params in read if all(2 <= at <= 5 for at in params.values())}
    assert study.sampler._ledger.points.keys() == inside and len(inside) > 20
    assert min(trial.value for trial in study.trials[30:]) < 0.01


@pytest.mark.parametrize("seed", [0, 1])
def test_ranges_that_depend_on_each_other(optimised, modelled, seed):
    def objective(trial):
        low = trial.suggest_float("low", 0, 10)
        high = trial.suggest_float("high", low, 10)
        return (low - 2) ** 2 + (high - 7) ** 2 + (trial.suggest_float("mid", low, high) - 6) ** 2

    assert studied(objective, 70, seed).best_value < 0.01


def test_a_changed_step_is_followed_and_no_trial_comes_twice(modelled):
    def objective(trial):
        return sum((trial.suggest_int(name, 0, 12, step=step) - 5) ** 2 for name in "xyz")

    step = 4
    study = studied(objective, 25)
    step = 1
    study.optimize(objective, n_trials=25)
    assert study.best_value == 0 and len({str(params) for params in tried(study)[26:]}) == 24


def test_running_trials_are_kept_away_from(optimised, modelled):
    study = studied(bowl, 6)
    running = [study.ask() for _ in range(6)]
    points = np.array([(bowl(trial), *trial.params.values())[1:] for trial in running])
    gaps = np.linalg.norm(points[:, None] - points[None], axis=2)
    assert gaps[np.triu_indices(6, 1)].min() > 0.3


def test_each_note_is_small():
    def objective(trial):
        return sum(trial.suggest_float(f"{'long ' * 10}{n}", -1, 1) ** 2 for n in range(60))

    study = studied(objective, 5)
    running = [study.ask() for _ in range(45)]
    assert len(set(map(objective, running))) == 45
    notes = [note for trial in study.trials for note in trial.system_attrs.values()]
    assert len(notes) > 90 and max(len(json.dumps(note)) for note in notes) < 4000


@pytest.mark.parametrize("handover", [14, 200])
def test_a_study_of_an_earlier_release_goes_on(optimised, handover, monkeypatch):
    monkeypatch.setattr(optuna_search, "MODELLED_TRIALS", handover)
    study = studied(bowl, 0)
    ranges = dict.fromkeys("xyz", optuna.distributions.FloatDistribution(-5, 5))
    for old in json.loads((ROOT / "tests/checkpoints/version_2/study.json").read_text()):
        study.add_trial(optuna.trial.create_trial(distributions=ranges, **old))
    before = study.best_value
    study.optimize(bowl, n_trials=25)
    assert study.best_value < before / 100


def test_every_kind_of_parameter_with_a_branch_and_a_constraint():
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-8, 1, log=True)
        width = trial.suggest_int("width", 1, 1000, log=True)
        depth = trial.suggest_int("depth", 3, 21, step=3)
        if sets_constraints:
            trial.set_constraint("depth", depth - 12)
        value = np.log10(rate / 1e-6) ** 2 + np.log(width / 4) ** 2 - depth / 3
        if trial.suggest_categorical("kind", [None, "drop", 2.5]) == "drop":
            return value + (trial.suggest_float("share", 0.1, 0.9, step=0.2) - 0.7) ** 2
        return value + 1

    sets_constraints = hasattr(optuna.Trial, "set_constraint")  # from Optuna 5 on
    limit = None if sets_constraints else lambda trial: [trial.params["depth"] - 12]
    study = optuna.create_study(sampler=RDIDESampler(seed=0, constraints_func=limit))
    study.optimize(objective, 400)
    for trial in study.trials:
        for name, distribution in trial.distributions.items():
            assert distribution._contains(distribution.to_internal_repr(trial.params[name]))
    best = {"width": 4, "depth": 12, "kind": "drop", "share": pytest.approx(0.7)}
    assert study.best_params == best | {"rate": pytest.approx(1e-6, rel=0.1)}


@pytest.mark.parametrize("rough", [round, lambda value: value * (1 + np.sin(1e13 * value) / 20)])
def test_no_trials_go_on_differences_of_a_rough_objective(optimised, rough):
    study = studied(lambda trial: rough(bowl(trial)), 100)
    points = np.array([list(params.values()) for params in tried(study)])
    # Three trials of each epoch measure the roughness. Differences would take dozens.
    assert len(np.unique(points.round(4), axis=0)) > 95 and study.best_value < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_whole_numbers_are_not_left_wrong_while_digits_are_spent(seed):
    def objective(trial):
        rate = np.log10(trial.suggest_float("rate", 1e-6, 1, log=True) / 1e-3) ** 2
        kind = trial.suggest_categorical("kind", list("abc")) != "b"
        return rate + kind + 0.01 * (trial.suggest_int("layers", 0, 40, step=2) - 14) ** 2

    assert studied(objective, 300, seed).best_params["layers"] == 14


def test_several_directions():
    def objective(trial):
        x = np.array([trial.suggest_float(name, -5, 5) for name in "xyz"])
        return np.linalg.norm(x - 1), -np.linalg.norm(x + 1)

    study = studied(objective, 400, directions=["minimize", "maximize"])
    # On the true front, the distances add up to 3.46. A thousandth of the box is as near.
    detours = np.array([trial.values[0] - trial.values[1] for trial in study.best_trials])
    assert (detours < 3.6).sum() > 30


def coupled(trial, ends=(-5, 5)):
    """With y fixed at 3, its least value is 0.9, far from the 0 that it has otherwise."""
    x, y, z = (trial.suggest_float(name, *(ends if name == "y" else (-5, 5))) for name in "xyz")
    return (x - y) ** 2 + (z + y) ** 2 + 0.1 * y**2


@pytest.mark.parametrize("handover", [14, 200])
@pytest.mark.parametrize("way", ["sampler", "range", "queue"])
def test_free_parameters_are_chosen_given_the_fixed_ones(optimised, way, handover, monkeypatch):
    monkeypatch.setattr(optuna_search, "MODELLED_TRIALS", handover)
    study, count = studied(coupled, 13), 25 if way == "queue" or handover > 14 else 50
    if way == "sampler":
        with pytest.warns(optuna.exceptions.ExperimentalWarning):
            study.sampler = optuna.samplers.PartialFixedSampler({"y": 3}, study.sampler)
    for _ in range(count * (way == "queue")):
        study.enqueue_trial({"y": 3})
    study.optimize(lambda trial: coupled(trial, (3, 3) if way == "range" else (-5, 5)), count)
    # Random search comes within 1.3 of it in 25 trials, on average.
    assert min(trial.value for trial in study.trials[13:]) < 0.9 + 0.15
    points = getattr(study.sampler, "_base_sampler", study.sampler)._ledger.points
    assert all(point == tuple(tried(study)[number].values()) for number, point in points.items())


def branching(trial):
    """It has 1 + 6 + 25 settings."""
    kind = trial.suggest_categorical("kind", list("abc"))
    if kind == "c":
        return trial.suggest_int("width", 0, 4) + 0.3 * trial.suggest_int("depth", 0, 4) + 0.2
    return 1 if kind == "a" else 0.1 * trial.suggest_int("trees", 0, 5)


@pytest.mark.parametrize("handover", [0, 200])
def test_no_trial_repeats_another_while_a_branch_has_settings_left(handover, monkeypatch):
    monkeypatch.setattr(optuna_search, "MODELLED_TRIALS", handover)
    study = studied(branching, 0)
    for params in ({"kind": "b", "trees": 2}, {"kind": "c", "width": 1, "depth": 1}):
        study.enqueue_trial(params)  # so that all the parameters are known before it compiles
    study.optimize(branching, 33)
    assert len(set(map(str, tried(study)[:32]))) == 32


def test_the_trials_of_an_objective_with_fewer_parameters_are_no_repeats():
    book = Tried()
    for params in [{"n": 0}, {"n": 1}, {"n": 0, "more": 1}]:
        ranges = dict.fromkeys(params, optuna.distributions.IntDistribution(0, 1))
        book.add(optuna.trial.create_trial(params=params, distributions=ranges, value=0))
    assert book.kinds == [{"n", "more"}]


def test_constraints_func():
    limit = lambda trial: [1 - trial.params["x"]]
    study = optuna.create_study(sampler=RDIDESampler(seed=0, constraints_func=limit))
    study.optimize(bowl, 13)
    assert study.best_params["x"] == pytest.approx(1.25, abs=0.25)
    assert all(list(one.system_attrs["constraints"]) == limit(one) for one in study.trials)
    study.sampler = RDIDESampler(constraints_func=lambda trial: [np.nan])
    with pytest.raises(ValueError, match="constraints_func must not return NaN"):
        study.optimize(bowl, 1)


def test_refusals():
    with pytest.raises(TypeError, match="constraints_func must be a function"):
        RDIDESampler(constraints_func=[0])
    with pytest.raises(TypeError, match="seed must be an integer"):
        RDIDESampler(seed=0.5)
