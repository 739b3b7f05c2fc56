"""An Optuna sampler, with `costly` and `extended` behind it."""

import threading
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

from rdide_jax._adapters import optuna_notes as notes
from rdide_jax._adapters.optuna_ledger import Ledger
from rdide_jax._adapters.optuna_search import (
    Search,
    is_current,
    modelled_point,
    new_plan,
    suits_the_model,
)
from rdide_jax._adapters.optuna_space import Axis
from rdide_jax._adapters.stepper import read_whole
from rdide_jax._base.extras import import_extra

if TYPE_CHECKING:
    from optuna import Study, samplers
    from optuna.distributions import BaseDistribution
    from optuna.trial import FrozenTrial
else:
    samplers = import_extra("optuna.samplers", "optuna")

__all__ = ["RDIDESampler"]

_RANDOM_TRIALS = 5  # they show which parameters there are, before anything is compiled


class RDIDESampler(samplers.BaseSampler):
    """A sampler for studies with one objective or several.

    Five random trials come first. Then the model of `costly` chooses each trial, from the
    finished and the running ones. After 200 trials, or with over 50 parameters, `extended` goes
    on from the best of them. The search covers every parameter that any trial has had, in its
    latest range. All that it knows is in the study, so a study can be reopened, or shared by
    threads and processes.

    Args:
        seed: repeats a study whose trials run one at a time.

    >>> import optuna
    >>> study = optuna.create_study(sampler=rdide_jax.optuna.RDIDESampler(seed=0))
    >>> def objective(trial):
    ...     return sum((trial.suggest_float(name, -5, 5) - 2) ** 2 for name in "xyz")
    >>> study.optimize(objective, n_trials=40)
    >>> round(study.best_params["x"], 1)
    2.0
    """

    def __init__(self, *, seed: int | None = None) -> None:
        self._seed = np.random.SeedSequence().entropy if seed is None else read_whole("seed", seed)
        self._lock = threading.Lock()
        self._ledger = Ledger(None, [])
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
            ranges = self._ledger.ranges
            return {name: own.latest for name, own in ranges.items() if not own.axis.relative}

    def sample_relative(
        self, study: "Study", trial: "FrozenTrial", search_space: dict[str, "BaseDistribution"]
    ) -> dict[str, Any]:
        with self._lock:
            own_notes = self._read(study)[trial.number].system_attrs
            choice = notes.read(own_notes, notes.CHOICE)  # it has one if it retries a failed trial
            if choice is None and (choice := self._choose(study, trial, own_notes)):
                notes.write(study, trial, notes.CHOICE, choice)
        return {
            name: self._value(trial, name, distribution, choice)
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
        choice = notes.read(study._storage.get_trial_system_attrs(trial._trial_id), notes.CHOICE)
        return self._value(trial, param_name, param_distribution, choice or {})

    def _read(self, study: "Study") -> list["FrozenTrial"]:
        # From the storage, because Hyperband's view of a study hides the other brackets.
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        identity = study.study_name, trials and trials[0].datetime_start
        if identity != self._ledger.identity:
            signs = [-1 if direction.name == "MAXIMIZE" else 1 for direction in study.directions]
            self._ledger, self._search = Ledger(identity, signs), None
        self._ledger.read(trials)
        return trials

    def _choose(
        self, study: "Study", trial: "FrozenTrial", own_notes: dict[str, Any]
    ) -> dict[str, Any]:
        """Numbers for some of the parameters. The others are left to chance."""
        ledger, rng = self._ledger, self._rng(trial, "")
        if ledger.best is None or len(ledger.findings) < _RANDOM_TRIALS or not ledger.axes:
            return {}
        key, best = int(rng.integers(2**53)), ledger.choice_at(ledger.points[ledger.best.number])
        if fixed := own_notes.get("fixed_params"):  # it was enqueued, and would not try a new point
            return _varied({name: at for name, at in best.items() if name not in fixed}, rng)
        if suits_the_model(ledger):
            return ledger.choice_at(modelled_point(ledger, key))

        search = self._caught_up() if is_current(ledger.plan, ledger) else None
        if not (search and (ledger.best.number in search.used or ledger.best.spare)):
            ledger.plan = new_plan(ledger, trial.number, key)
            notes.write(study, trial, notes.SEARCH, ledger.plan)
            search = self._caught_up()
        if not (free := search.free_points(ledger)):
            notes.write(study, trial, notes.SPARE, True)
            return _varied(best, rng)
        # Processes that choose at the same moment have different trial numbers.
        return ledger.choice_at(free[trial.number % len(free)])

    def _caught_up(self) -> Search:
        """The search of the latest plan, after all that the trials can tell it."""
        # Set aside meanwhile, so that Ctrl-C cannot leave it between two batches.
        search, self._search, ledger = self._search, None, self._ledger
        assert ledger.plan is not None
        if search is None or search.plan is not ledger.plan:
            search = Search(ledger.plan, ledger)
        search.catch_up(ledger)
        self._search = search
        return search

    def _value(
        self, trial: "FrozenTrial", name: str, distribution: Any, choice: dict[str, Any]
    ) -> Any:
        axis, number = Axis.of(distribution), choice.get(name)
        if isinstance(number, list):
            number = axis.at(number[0])
        elif number is None or not axis.low <= number <= axis.high:
            number = axis.at(self._rng(trial, name).random())
        return distribution.to_external_repr(axis.nearest(number))

    def _rng(self, trial: "FrozenTrial", name: str) -> np.random.Generator:
        """Keyed by the trial, so that workers with one seed do not repeat each other."""
        words: list[Any] = [trial.number, zlib.crc32(name.encode()), self._seed]
        return np.random.default_rng(words)


def _varied(choice: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """Without one or a few, which are then drawn anew."""
    dropped = rng.permutation(sorted(choice))[: rng.geometric(0.5)]
    return {name: at for name, at in choice.items() if name not in dropped}
