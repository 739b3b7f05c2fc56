"""What tells one job's checkpoint from another's: the parts of a state, and digests of the rest.

Checkpoints hold these digests, so what goes into each must not change. Each is made of values, and
of names that are written out here, so the code is free to rename its attributes.
"""

import hashlib
import platform
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from rdide_jax._algorithms.rdide.differential import Differential
from rdide_jax._batch.calling import call_compiled
from rdide_jax._jax import fingerprint
from rdide_jax._jax.pytree import PyTree, is_key
from rdide_jax._numerics import random
from rdide_jax._problem.objective import Objective
from rdide_jax._problem.options import Options
from rdide_jax._run.history import Milestones, Recorder
from rdide_jax._run.start import Start
from rdide_jax._state.config import Config
from rdide_jax._state.state import State, tolerance_of
from rdide_jax._storage import released
from rdide_jax._storage.format import VERSION

SETUP = "the bounds, x0 or config"
RULES = "the stopping rules, history, polish or keep_state"
CODE, VERSIONS = "the functions of config", "versions"


def versions() -> str:
    """Name all that decides a function's digest, apart from the function."""
    python = ".".join(platform.python_version_tuple()[:2])
    return f"format {VERSION}, JAX {jax.__version__}, Python {python}"


def digest_arrays(tree: PyTree) -> str:
    """Unlike the digest of a function, it is the same with any version of JAX."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        found.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
    return found.hexdigest()


def _numbers_of(config: Config) -> dict[str, Any]:
    numbers = {
        "crossover_rates": config.crossover_rates,
        "scale_factors": config.scale_factors,
        "floor": config.floor,
    }
    if config.extension is None:
        return numbers
    rate = config.extension.learning_rate
    fixed = {"archive_share": 0.5, "give_up": 0.01}  # which were once among the settings
    fixed = {name: np.full_like(rate, value) for name, value in fixed.items()}
    return numbers | {
        f"extension.{name}": own for name, own in {"learning_rate": rate, **fixed}.items()
    }


def describe_config(config: Config) -> tuple[Any, ...]:
    schedule, own = config.extension and config.extension.schedule, config.algorithm
    if schedule == released.FORMAT_3_SCHEDULE:  # stored digests take the two defaults for one
        schedule = released.FORMAT_2_SCHEDULE
    is_variant = isinstance(own, Differential) and own != Differential()
    parts = (own.mutations, own.crossover, own.out_of_bounds, own.payoff) if is_variant else ()
    numbers = digest_arrays(list(_numbers_of(config).values()))
    return config.population_size, config.memory_length, schedule, numbers, *parts


def code_digests(configs: list[Config], optimiser: Any = None) -> dict[str, str]:
    """Digest the user's own parts of the algorithm, and an Optax optimiser for the polish."""
    digests = [config.functions.digest() for config in configs if config.functions is not None]
    digests += [fingerprint.digest(optimiser)] if optimiser else []
    return {CODE: " ".join(digests)} if digests else {}


def differences_between(state: State, saved: State) -> list[str]:
    def parts(state: State) -> dict[str, Any]:
        space, config = state.space, state.config
        masks = space.integer, space.categorical, space.log and space.log.mask
        return {
            "the bounds": (state.layout, digest_arrays((space.lower, space.upper))),
            "step_size": digest_arrays(space.spread and space.spread.step),
            "integer, categorical or log": [digest_arrays(mask) for mask in masks],
            "config": describe_config(config),
            "objectives or front_size": state.archive and state.archive.values.shape,
            "the constraints": digest_arrays(tolerance_of(state)),
        }

    ours, theirs = parts(state), parts(saved)
    if differences := [name for name in ours if ours[name] != theirs[name]]:
        return differences
    early, late = sorted((state, saved), key=lambda state: int(state.generation))
    gap = np.int32(int(late.generation) - int(early.generation))
    stream = call_compiled(_later_stream, early.stream, gap)
    return [] if np.array_equal(stream, late.stream) else ["key"]


def _later_stream(stream: Array, generations: Array) -> Array:
    return lax.fori_loop(
        np.int32(0), generations, lambda _, stream: random.next_stream(stream), stream
    )


def objective_digests(objective: Objective) -> dict[str, str]:
    traced = objective.traces[max(objective.traces)]
    parts = [f"{name} {function.digest()}" for name, function in traced.items()]
    args = digest_arrays(objective.args)
    return _of_fn((parts, args), objective.noisy, objective) | {"args": args}


def python_digests(options: Options) -> dict[str, str]:
    return _of_fn((options.fn, options.limits, options.args), options.noise, options)


def _of_fn(parts: Any, noisy: bool | str, given: Objective | Options) -> dict[str, str]:
    flags = noisy, bool(given.residuals), bool(given.has_aux)
    return {"fn": fingerprint.digest(parts), "noisy, residuals or has_aux": str(flags)}


def origin_digests(origin: Start | State | None) -> dict[str, str]:
    return {"x0": digest_arrays((origin.x0, origin.known))} if isinstance(origin, Start) else {}


def given_points(origin: Start | State | None) -> np.ndarray | None:
    """Give the points whose values came as `x0_values`."""
    return np.asarray(origin.x0) if isinstance(origin, Start) and origin.known else None


def has_starts(starts: list[Start], _: Any, saved: dict[str, str]) -> bool:
    """Whether a checkpoint with the `saved` digests was made for these."""
    return saved.get(SETUP) == digest_of_starts(starts)


def describe_recorder(recorder: Recorder | Milestones | None) -> str:
    if isinstance(recorder, Milestones):
        inner = describe_recorder(recorder.recorder)
        return f"({recorder.levels.tolist()}, {recorder.limits.tolist()}, {inner})"
    return f"Recorder(rows={recorder.rows}, stride={recorder.stride})" if recorder else "None"


def digest_of_starts(starts: list[Start]) -> str:
    def setup(start: Start) -> object:
        space, spread = start.space, start.space.spread
        values = {
            ".space.lower": space.lower,
            ".space.upper": space.upper,
            ".space.integer": space.integer,
            ".space.categorical": space.categorical,
            ".space.log.mask": space.log and space.log.mask,
            ".space.spread.origin": spread and spread.origin,
            ".space.spread.step": spread and spread.step,
            ".space.spread.unbounded": spread and spread.unbounded,
            ".key_words": start.key_words,
            **{f".config.{name}": own for name, own in _numbers_of(start.config).items()},
            ".x0": start.x0,
            ".equality_tolerance": start.equality_tolerance,
            ".fault": start.fault,
            ".known.value": start.known and start.known.value,
        }
        names = [name for name, value in values.items() if value is not None]
        front = [start.needs.front_size] if start.needs.objectives else []
        return describe_config(start.config), names, digest_arrays(list(values.values())), *front

    return fingerprint.digest(list(map(setup, starts)))
