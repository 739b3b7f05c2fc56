"""Which settings a study has tried, when not every trial has every parameter.

An objective decides from the earlier parameters which one to ask for next. So a setting repeats a
trial if the two agree in that trial's own parameters, whatever it holds for the others.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

from rdide_jax._adapters.optuna_space import Axis

Setting = dict[str, float]  # the numbers that Optuna stores, by name

# A parameter that every trial has had since it first came up, for so many, depends on no other.
# The objective has gained it, and the trials that lack it are of an older objective.
_STREAK = 30


class Tried:
    def __init__(self) -> None:
        self._trials: list[tuple[Setting, dict[str, Any]]] = []  # with their distributions
        self._whole: dict[frozenset[str], None] = {}  # the names that a trial had at its end
        self.latest: Setting = {}  # of each parameter
        self._streaks: dict[str, int] = {}  # 0 once it is broken

    def add(self, trial: Any) -> None:
        """A finished trial. One that has failed may not have got to all its parameters."""
        setting = setting_of(trial)
        if trial.state.name != "FAIL":
            self._whole[frozenset(setting)] = None
            for name, streak in self._streaks.items():
                self._streaks[name] = streak + 1 if streak and name in setting else 0
            for name in setting.keys() - self._streaks.keys():
                whole = set(self.kinds)
                earlier = (old for old, _ in self._trials if frozenset(old) in whole)
                is_gained = any(old.items() <= setting.items() for old in earlier)
                self._streaks[name] = _STREAK if is_gained else 1
        self._trials.append((setting, trial.distributions))
        self.latest |= setting

    @property
    def kinds(self) -> list[frozenset[str]]:
        """The sets of names that make a whole trial of today's objective."""
        gained = {name for name, streak in self._streaks.items() if streak >= _STREAK}
        return [names for names in self._whole if names and gained <= names]

    def way_out(
        self,
        running: Iterable[Any],
        fixed: Setting,
        wanted: Callable[[str, Any], tuple[Axis, float, float]],
    ) -> dict[str, tuple[Axis, float]]:
        """The numbers to change, so that a trial repeats no other; none if that cannot be done.

        `wanted(name, distribution)` gives its range, the number that was chosen, and a random one.
        """

        def search(trials: list[Any], given: Setting) -> dict[str, tuple[Axis, float]] | None:
            if not trials:
                return {}
            if any(setting.keys() <= given.keys() for setting, _ in trials):
                return None
            name = next(name for name in trials[0][0] if name not in given)
            axis, first, other = wanted(name, trials[0][1][name])
            others = axis.numbers_from(first) if axis.step else [other]
            for number in [fixed[name]] if name in fixed else itertools.chain([first], others):
                alike = [one for one in trials if _agree(one[0].get(name, number), number, axis)]
                if (found := search(alike, given | {name: number})) is not None:
                    return found if number == first else found | {name: (axis, number)}
            return None

        kinds = set(self.kinds)
        known = self._trials + [(setting_of(trial), trial.distributions) for trial in running]
        try:
            return search([one for one in known if frozenset(one[0]) in kinds], {}) or {}
        except RecursionError:  # among a thousand parameters, one that is repeated is no accident
            return {}


def setting_of(trial: Any) -> Setting:
    ranges = trial.distributions
    return {name: ranges[name].to_internal_repr(own) for name, own in dict(trial.params).items()}


def _agree(first: float, second: float, axis: Axis) -> bool:
    return abs(first - second) <= 1e-8 * (axis.step or 0)
