"""An Optuna sampler, with `costly` and `extended` behind it."""

import threading
import zlib
from collections.abc import Callable, Container, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rdide_jax._adapters import optuna_notes as notes
from rdide_jax._adapters.common import read_whole
from rdide_jax._adapters.optuna_ledger import Ledger
from rdide_jax._adapters.optuna_repeats import Setting
from rdide_jax._adapters.optuna_search import (
    Search,
    is_current,
    modelled_point,
    new_plan,
    suits_the_model,
)
from rdide_jax._adapters.optuna_space import Axis
from rdide_jax._system.extras import import_extra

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
        constraints_func: gives a sequence of numbers for a finished trial, which is feasible if
            all are at most 0. From Optuna 5 on, `trial.set_constraint` does the same.

    >>> import optuna
    >>> study = optuna.create_study(sampler=rdide_jax.optuna.RDIDESampler(seed=0))
    >>> def objective(trial):
    ...     return sum((trial.suggest_float(name, -5, 5) - 2) ** 2 for name in "xyz")
    >>> study.optimize(objective, n_trials=40)
    >>> round(study.best_params["x"], 1)
    2.0
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        constraints_func: Callable[["FrozenTrial"], Sequence[float]] | None = None,
    ) -> None:
        if not (constraints_func is None or callable(constraints_func)):
            raise TypeError(f"constraints_func must be a function, but is {constraints_func!r}.")
        self._seed = np.random.SeedSequence().entropy if seed is None else read_whole("seed", seed)
        self._constraints_func = constraints_func
        self._lock = threading.Lock()
        self._ledger = Ledger(None, [])
        self._search: Search | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The rest is read from the study again."""
        return {"seed": self._seed, "constraints_func": self._constraints_func}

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
            if choice is None:
                fixed = self._fixed_for(trial, own_notes.get("fixed_params", {}), search_space)
                choice = self._without_repeat(trial, self._choose(study, trial, fixed), fixed)
                if choice:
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

    def after_trial(self, study: "Study", trial: "FrozenTrial", state: Any, values: Any) -> None:
        if self._constraints_func is not None and state.name in ("COMPLETE", "PRUNED"):
            notes.write_constraints(study, trial, self._constraints_func)

    def _read(self, study: "Study") -> list["FrozenTrial"]:
        # From the storage, because Hyperband's view of a study hides the other brackets.
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        identity = study.study_name, trials and trials[0].datetime_start
        if identity != self._ledger.identity:
            signs = [-1 if direction.name == "MAXIMIZE" else 1 for direction in study.directions]
            self._ledger, self._search = Ledger(identity, signs), None
        # `PartialFixedSampler` tells the sampler that it wraps nothing of its values.
        self._ledger.read(trials, getattr(study.sampler, "_fixed_params", {}))
        return trials

    def _fixed_for(
        self, trial: "FrozenTrial", enqueued: dict[str, Any], offered: Container[str]
    ) -> Setting:
        """The parameters that are not ours to choose in this trial."""
        ledger = self._ledger
        # A sampler around ours has kept these for itself. It is likely to do as it did last time.
        kept = {
            name: number
            for name, number in ledger.tried.latest.items()
            if name in ledger.axes and not (name in offered or ledger.axes[name].relative)
        }
        return kept | ledger.fixed | ledger.as_numbers(enqueued | trial.params)

    def _without_repeat(
        self, trial: "FrozenTrial", choice: dict[str, Any], fixed: Setting
    ) -> dict[str, Any]:
        ledger = self._ledger

        def is_relative(name: str) -> bool:
            return name in ledger.axes and ledger.axes[name].relative

        def wanted(name: str, had: Any) -> tuple[Axis, float, float]:
            own = (
                had if is_relative(name) or name not in ledger.axes else ledger.ranges[name].latest
            )
            axis, other = Axis.of(own), self._rng(trial, f"other {name}").random()
            return axis, self._number(trial, name, axis, choice), axis.at(other)

        return choice | {
            name: [axis.share_of(number)] if is_relative(name) else number
            for name, (axis, number) in ledger.tried.way_out(ledger.running, fixed, wanted).items()
            if name not in fixed
        }

    def _choose(self, study: "Study", trial: "FrozenTrial", fixed: Setting) -> dict[str, Any]:
        """Numbers for some of the parameters. The others are left to chance."""
        ledger, rng = self._ledger, self._rng(trial, "")
        if not (ledger.points and ledger.axes) or len(ledger.findings) < _RANDOM_TRIALS:
            return {}
        key, is_one_off = int(rng.integers(2**53)), fixed != ledger.fixed or ledger.best is None
        if suits_the_model(ledger, is_one_off):
            return ledger.choice_at(modelled_point(ledger, key, fixed))
        leader = ledger.best or min(map(ledger.findings.__getitem__, ledger.points))
        best = ledger.choice_at(ledger.points[leader.number])
        if is_one_off:
            return _varied({name: at for name, at in best.items() if name not in fixed}, rng)

        search = self._caught_up() if is_current(ledger.plan, ledger) else None
        if not (search and (leader.number in search.used or leader.spare)):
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
        return distribution.to_external_repr(
            self._number(trial, name, Axis.of(distribution), choice)
        )

    def _number(self, trial: "FrozenTrial", name: str, axis: Axis, choice: dict[str, Any]) -> float:
        number = choice.get(name)
        if isinstance(number, list):
            number = axis.at(number[0])
        elif number is None or not axis.low <= number <= axis.high:
            number = axis.at(self._rng(trial, name).random())
        return axis.nearest(number)

    def _rng(self, trial: "FrozenTrial", name: str) -> np.random.Generator:
        """Keyed by the trial, so that workers with one seed do not repeat each other."""
        words: list[Any] = [trial.number, zlib.crc32(name.encode()), self._seed]
        return np.random.default_rng(words)


def _varied(choice: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """Leave out one parameter or a few, which are then drawn anew."""
    dropped = rng.permutation(sorted(choice))[: rng.geometric(0.5)]
    return {name: at for name, at in choice.items() if name not in dropped}
