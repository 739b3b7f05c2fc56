"""An Optuna sampler, with `extended` behind it."""

import threading
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from rdide_jax._adapters.optuna_ledger import PLAN, POINT, SPARE, Ledger
from rdide_jax._adapters.optuna_search import Search, new_plan
from rdide_jax._adapters.optuna_space import Axis, nearest_value, numbers_of
from rdide_jax._adapters.stepper import read_whole
from rdide_jax._base.extras import import_extra

if TYPE_CHECKING:
    from optuna import Study, samplers
    from optuna.distributions import BaseDistribution
    from optuna.trial import FrozenTrial
else:
    samplers = import_extra("optuna.samplers", "optuna")

__all__ = ["RDIDESampler"]

_RANDOM_TRIALS = 10  # they show which parameters there are, before anything is compiled


class RDIDESampler(samplers.BaseSampler):
    """A sampler for studies with one objective.

    Ten random trials come first. The search then covers every parameter that any trial has had.
    All that it knows is in the study, so a study can be reopened, or shared by threads and
    processes. It starts again from the best trials if the parameters change, or if a trial that
    was enqueued or added proves the best.

    Args:
        seed: repeats a study whose trials run one at a time.

    >>> import optuna
    >>> study = optuna.create_study(sampler=rdide_jax.optuna.RDIDESampler(seed=0))
    >>> def objective(trial):
    ...     return sum((trial.suggest_float(name, -5, 5) - 2) ** 2 for name in "xyz")
    >>> study.optimize(objective, n_trials=80)
    >>> round(study.best_params["x"], 2)
    2.0
    """

    def __init__(self, *, seed: int | None = None) -> None:
        self._seed = np.random.SeedSequence().entropy if seed is None else read_whole("seed", seed)
        self._lock = threading.Lock()
        self._ledger = Ledger(None, False)
        self._search: Search | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed}  # the rest is read from the study again

    def __setstate__(self, state: dict[str, Any]) -> None:
        RDIDESampler.__init__(self, **state)

    def infer_relative_search_space(
        self, study: "Study", trial: "FrozenTrial"
    ) -> dict[str, "BaseDistribution"]:
        with self._lock:
            self._read(study)
            return dict(self._ledger.steady)

    def sample_relative(
        self, study: "Study", trial: "FrozenTrial", search_space: dict[str, "BaseDistribution"]
    ) -> dict[str, Any]:
        with self._lock:
            if numbers := self._choose(study, self._read(study), trial):
                _note(study, trial, POINT, numbers)
        return {
            name: self._value(trial, name, distribution, numbers)
            for name, distribution in search_space.items()
        }

    def sample_independent(
        self,
        study: "Study",
        trial: "FrozenTrial",
        param_name: str,
        param_distribution: "BaseDistribution",
    ) -> Any:
        """For a parameter that is new, or whose range differs from trial to trial."""
        self._raise_error_if_multi_objective(study)
        numbers = study._storage.get_trial_system_attrs(trial._trial_id).get(POINT, {})
        return self._value(trial, param_name, param_distribution, numbers)

    def _read(self, study: "Study") -> list["FrozenTrial"]:
        self._raise_error_if_multi_objective(study)
        # From the storage, because Hyperband's view of a study hides the other brackets.
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        identity = study.study_name, trials and trials[0].datetime_start
        if identity != self._ledger.identity:
            self._ledger = Ledger(identity, study.direction.name == "MAXIMIZE")
            self._search = None
        self._ledger.read(trials)
        return trials

    def _choose(
        self, study: "Study", trials: list["FrozenTrial"], trial: "FrozenTrial"
    ) -> dict[str, float]:
        """Numbers for some of the parameters. The others are left to chance."""
        ledger, rng, notes = self._ledger, self._rng(trial, ""), trials[trial.number].system_attrs
        if POINT in notes:  # it retries a failed trial
            return notes[POINT]
        if ledger.best is None or len(ledger.findings) < _RANDOM_TRIALS or not ledger.axes:
            return {}

        best = trials[ledger.best.number]
        numbers = {name: at for name, at in numbers_of(best).items() if name in ledger.axes}
        if "fixed_params" in notes:  # it was enqueued, so it would not try a point that it took
            return _varied(numbers, rng)

        search = self._caught_up(ledger.plan) if ledger.plan else None
        knows_best = search and (best.number in search.used or SPARE in best.system_attrs)
        if not (search and knows_best and search.suits(ledger)):
            plan = new_plan(ledger, trials, trial.number, rng)
            _note(study, trial, PLAN, plan)
            ledger.plan, search = plan, self._caught_up(plan)
        if not (free := search.free_points(ledger)):
            _note(study, trial, SPARE, True)
            return _varied(numbers, rng)
        # Processes that choose at the same moment have different trial numbers.
        return dict(free[trial.number % len(free)])

    def _caught_up(self, plan: dict[str, Any]) -> Search:
        """The search of this plan, after all that the trials can tell it."""
        # Set aside meanwhile, so that Ctrl-C cannot leave it between two batches.
        search, self._search = self._search, None
        if search is None or search.plan is not plan:
            search = Search(plan)
        search.catch_up(self._ledger)
        self._search = search
        return search

    def _value(
        self, trial: "FrozenTrial", name: str, distribution: Any, numbers: dict[str, float]
    ) -> Any:
        if name in numbers:
            return nearest_value(distribution, numbers[name])
        return nearest_value(distribution, Axis.of(distribution).draw(self._rng(trial, name)))

    def _rng(self, trial: "FrozenTrial", name: str) -> np.random.Generator:
        """Keyed by the trial, so that workers with one seed do not repeat each other."""
        words: list[Any] = [trial.number, zlib.crc32(name.encode()), self._seed]
        return np.random.default_rng(words)


def _note(study: "Study", trial: "FrozenTrial", key: str, value: Any) -> None:
    study._storage.set_trial_system_attr(trial._trial_id, key, value)


def _varied(numbers: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
    """Without one or a few, which are then drawn anew."""
    dropped = rng.permutation(sorted(numbers))[: rng.geometric(0.5)]
    return {name: at for name, at in numbers.items() if name not in dropped}
