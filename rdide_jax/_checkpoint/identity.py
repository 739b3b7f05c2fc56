"""What tells one job's checkpoint from another's: the parts of a state, and digests of the rest.

Checkpoints hold these digests, so what goes into each must not change.
"""

import hashlib
import platform
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from rdide_jax._base import fingerprint, random
from rdide_jax._base.compile import call_compiled
from rdide_jax._base.pytree import PyTree, is_key
from rdide_jax._checkpoint.format import VERSION
from rdide_jax._core.config import Config
from rdide_jax._core.state import State, tolerance_of
from rdide_jax._domain.objective import Objective
from rdide_jax._domain.options import Options
from rdide_jax._lifecycle.start import Start

SETUP = "the bounds, x0 or config"
RULES = "the stopping rules, history, polish or keep_state"
CODE, VERSIONS = "the functions of config", "versions"
_FORMAT_2_SCHEDULE = (
    "quasi-newton",
    "coordinate",
    "fast",
    "local",
    "patient",
    "central",
    "differential",
)
FORMAT_3_SCHEDULE = (*_FORMAT_2_SCHEDULE, "gradient", "hopping")


def versions() -> str:
    """Of all that decides a function's digest, apart from the function."""
    python = ".".join(platform.python_version_tuple()[:2])
    return f"format {VERSION}, JAX {jax.__version__}, Python {python}"


def digest_arrays(tree: PyTree) -> str:
    """Unlike the digest of a function, it is the same with any version of JAX."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        found.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
    return found.hexdigest()


def describe_config(config: Config) -> tuple[Any, ...]:
    schedule = config.extension and config.extension.schedule
    if schedule == FORMAT_3_SCHEDULE:  # stored digests take the two defaults for one
        schedule = _FORMAT_2_SCHEDULE
    numbers, algorithm = digest_arrays(replace(config, functions=None)), config.algorithm
    parts = () if algorithm == type(algorithm)() else vars(algorithm).values()  # unless the usual
    return config.population_size, config.memory_length, schedule, numbers, *parts


def code_digests(configs: list[Config], optimiser: Any = None) -> dict[str, str]:
    """Of the user's own parts of the algorithm, and of an Optax optimiser for the polish."""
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
    """Those of `x0_values`."""
    return np.asarray(origin.x0) if isinstance(origin, Start) and origin.known else None


def has_starts(starts: list[Start], _: Any, saved: dict[str, str]) -> bool:
    """Whether a checkpoint with the `saved` digests was made for these."""
    return saved.get(SETUP) == digest_of_starts(starts)


def digest_of_starts(starts: list[Start]) -> str:
    def setup(start: Start) -> object:
        start = replace(start, config=replace(start.config, functions=None))
        names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(start)]
        front = [start.needs.front_size] if start.needs.objectives else []
        return describe_config(start.config), names, digest_arrays(start), *front

    return fingerprint.digest(list(map(setup, starts)))
