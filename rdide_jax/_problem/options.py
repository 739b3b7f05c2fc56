"""The options of a run, as one record. `rdide_jax.run` and `run_python` say what each means."""

import builtins
import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from rdide_jax._jax.pytree import PyTree, is_traced
from rdide_jax._problem.ranges import Range, read_count

EQUALITY_TOLERANCE, FRONT_SIZE = 1e-4, 100
_MAX_SECONDS = Range("max_seconds", 0, np.inf)
_OTHER_STOPS = "Stop with max_evaluations, patience, max_seconds or a callback."
_FOR_ONE_VALUE = {
    "target": _OTHER_STOPS,
    "tolerance": _OTHER_STOPS,
    "polish": "Leave it out, or polish a point of the front in a run of its own, as its x0.",
    "residuals": "Return each sum of squares as one of the values.",
    "noisy": "The front would hold lucky draws, so average over fixed keys inside fn.",
}


def _told(*_: Any) -> Any:
    raise AssertionError("The values of this run are told, so it has no function.")


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """Making one checks all that needs no knowledge of the variables or of the algorithm."""

    # Where the run begins: at a state, or from the rest of these.
    state: Any = None
    lower: PyTree = None
    upper: PyTree = None
    key: Any = 0
    config: Any = None
    integer: PyTree = None
    log: PyTree = None
    categorical: PyTree = None
    x0: PyTree = None
    x0_values: Any = None
    step_size: PyTree = None
    # The user's functions.
    fn: Callable[..., Any] = _told
    args: tuple[Any, ...] = ()
    objectives: int | None = None
    front_size: int | None = FRONT_SIZE
    residuals: bool = False
    has_aux: bool = False
    noisy: bool | str = False
    constraints: Callable[..., PyTree] | None = None
    equalities: Callable[..., PyTree] | None = None
    equality_tolerance: Any = EQUALITY_TOLERANCE
    constrained: bool | int = False  # in place of the functions, if their values will be told
    # Ending the run.
    max_evaluations: Any = None
    target: Any = None
    tolerance: Any = None
    patience: Any = None
    max_seconds: float | None = None
    callback: Callable[..., Any] | None = None
    polish: Any = False
    # Evaluating.
    vectorized: bool = False
    batch_size: int | None = None
    devices: Any = None
    map: Any = builtins.map
    workers: Any = None
    call_seconds: float | None = None
    cache: bool = False
    skip_infeasible: bool = False
    # Watching and saving.
    progress: bool = False
    history: bool | int = False
    record: bool | None = False
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_seconds: float = 60

    def __post_init__(self) -> None:
        self._check_each()
        self._check_pairs()

    @property
    def limits(self) -> dict[str, Callable[..., PyTree]]:
        """Those of `constraints` and `equalities` that were given."""
        named = {"constraints": self.constraints, "equalities": self.equalities}
        return {name: function for name, function in named.items() if function is not None}

    @property
    def returns_row(self) -> bool:
        """Whether `fn` returns several numbers for a point."""
        return bool(self.residuals or self.objectives)

    @property
    def is_bare(self) -> bool:
        """Whether there is only `fn`, which takes no key and returns one number."""
        return not (self.noisy or self.has_aux or self.returns_row or self.limits)

    @property
    def noise(self) -> bool | str:
        return self.noisy if isinstance(self.noisy, str) else bool(self.noisy)

    @property
    def polishes(self) -> bool:
        return self.polish is not False and self.polish is not None

    @property
    def needing_the_host(self) -> list[str]:
        names = "callback", "max_seconds", "checkpoint"
        return [name for name in names if getattr(self, name) is not None]

    def refuse_tracers(self, *trees: PyTree) -> None:
        if self.needing_the_host and is_traced(trees):
            raise TypeError(
                f"{self.needing_the_host[0]} needs the host, so it cannot be used under jit, vmap "
                "or grad. For many runs, use rdide_jax.run_many, which takes a checkpoint."
            )

    def _check_each(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of one point, but is {self.fn!r}.")
        for name, function in self.limits.items():
            if not callable(function):
                raise TypeError(
                    f"{name} must be one function of (x, *args) that returns an array, but is "
                    f"{function!r}. Return several from one function."
                )
        if not isinstance(self.args, tuple):
            raise TypeError(
                f"args must be a tuple, but is a {type(self.args).__name__}; write args=(data,)."
            )
        if isinstance(self.noisy, str) and self.noisy != "shared":
            raise ValueError(f'noisy must be True, False or "shared", but is {self.noisy!r}.')
        if self.batch_size is not None:
            read_count("batch_size", self.batch_size, 1)
        if self.objectives is not None:
            read_count("objectives", self.objectives, 2, "; for one value, leave it out")
        is_optimiser = hasattr(self.polish, "init") and hasattr(self.polish, "update")
        if self.polishes and not (self.polish is True or is_optimiser):
            raise TypeError(
                f"polish must be True or an Optax optimiser, such as optax.adam(1e-3), "
                f"but is {self.polish!r}."
            )
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function of a Result, but is {self.callback!r}.")
        self.refuse_tracers(self.max_seconds, self.checkpoint_seconds)
        if self.max_seconds is not None:
            _MAX_SECONDS.read(self.max_seconds)

    def _check_pairs(self) -> None:
        if self.objectives is not None:
            given = vars(self) | {"noisy": self.noise, "residuals": bool(self.residuals)}
            for name, mend in _FOR_ONE_VALUE.items():
                if given[name] is not None and given[name] is not False:
                    raise ValueError(
                        f"{name} is for a single value, so it does not go with objectives. {mend}"
                    )
        if self.noisy and self.polishes:
            raise ValueError(
                "polish needs repeatable values, but noisy=True; turn one of them off."
            )
        if self.noisy and self.cache:
            raise ValueError(
                "cache=True would repeat one draw, but noisy=True; turn one of them off."
            )
        if self.skip_infeasible and self.constraints is None:
            raise ValueError("skip_infeasible=True needs constraints, but none were given.")
