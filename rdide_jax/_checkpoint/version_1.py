"""The migration from format version 1, in which `extended` was one cycle of two searches."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdide_jax._base.pytree import PyTree
from rdide_jax._base.ranking import Score
from rdide_jax._checkpoint.format import Arrays, for_jax, read_array
from rdide_jax._checkpoint.layouts import build_layout
from rdide_jax._compose.extended import Extended
from rdide_jax._core.config import Config, Extension
from rdide_jax._core.interface import Needs
from rdide_jax._core.relaxation import INEQUALITIES, Slack
from rdide_jax._core.replicator import Replicator, Replicators
from rdide_jax._core.state import State, Trials, scores
from rdide_jax._domain.options import EQUALITY_TOLERANCE
from rdide_jax._domain.space import Space, unit_lengths
from rdide_jax._lifecycle.start import room_for
from rdide_jax._solvers.rdide.differential import Differential
from rdide_jax._solvers.searches.ending import Progress


def decode(description: dict[str, Any], arrays: Arrays, like: PyTree) -> dict[str, Any]:
    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return tuple(node) if isinstance(node, list) else node
        if "layout" in node:
            return build_layout(node["layout"], like)
        if "class" in node:
            return {key: build(part) for key, part in node["fields"].items()}
        return read_array(node, arrays)

    old = SimpleNamespace(**build(description["state"]))
    state = for_jax(_as_published(old))
    if old.epoch is None:
        return {"state": state}
    migrate: Callable[..., State] = partial(_with_searches, old.config["extension"]["schedule"])
    for _ in old.nfev.shape:
        migrate = jax.vmap(migrate)
    return {"state": jax.jit(migrate)(state, old.epoch, old.pending["scale_choices"])}


def _as_published(old: SimpleNamespace) -> State:
    config, slack, extension = old.config, None, old.config["extension"]
    if old.violations is not None:
        zero, kinds = np.zeros_like(old.first_best), np.where(old.nfev > 0, INEQUALITIES, 0)
        tolerance = np.full_like(zero, EQUALITY_TOLERANCE)
        slack = Slack(tolerance, zero, jnp.asarray(kinds, jnp.int32))
    if extension is not None:
        extension = Extension(
            learning_rate=extension["learning_rate"],
            schedule=extension["schedule"],
            archive_share=extension["archive_share"],
            give_up=extension["give_up"],
        )
    return State(
        population=old.population,
        values=old.values,
        violations=old.violations,
        generation=old.generation,
        nfev=old.nfev,
        config=Config(
            crossover_rates=config["crossover_rates"],
            scale_factors=config["scale_factors"],
            floor=config["floor"],
            population_size=config["population_size"],
            memory_length=config["memory_length"],
            extension=extension,
            algorithm=Differential() if extension is None else Extended(),
        ),
        learned=Replicators(_replicator(old.crossover)),
        age=old.age,
        space=Space(old.space["lower"], old.space["upper"], old.space["integer"]),
        stream=old.stream,
        kept_member=old.kept_member,
        kept_score=_score(old.kept_score),
        first_best=old.first_best,
        slack=slack,
        pending=Trials(old.pending["members"], Replicators(old.pending["crossover_choices"])),
        asked=old.asked,
        fault=old.fault,
        layout=old.layout,
    )


def _with_searches(
    schedule: tuple[str, ...], old: State, epoch: dict[str, Any], scale_choices: Any
) -> State:
    """The running search goes on from where it was, with one batch of members as before."""
    member, score = Differential().best(old)
    old = replace(old, kept_member=member, kept_score=score)
    state = Extended().first_state(old, Needs(room_for(old.slack is not None)), None)
    memories, notes = dict(state.learned.memories), dict(state.pending.notes)
    lower, upper = old.space.search_box
    unit, progress = unit_lengths((lower, upper)), Progress(_score(epoch["level"]), epoch["idle"])
    if "differential" in memories:
        notes["differential"] = jnp.stack([old.pending.notes.crossover, scale_choices])
        memories["differential"] = replace(
            memories["differential"],
            members=old.population / unit[None],
            scores=scores(old),
            archive=epoch["archive"] / unit[None],
            crossover=old.learned.crossover,
            scale=_replicator(epoch["scale"]),
            progress=progress,
            last_period=epoch["last_lap"],
        )
    if "gaussian" in memories:
        half, gaussian = upper / 2 - lower / 2, epoch["gaussian"]  # it was measured in half-widths
        ratio = jnp.broadcast_to(half / unit, gaussian["factor"].shape)
        memories["gaussian"] = replace(
            memories["gaussian"],
            mean=gaussian["mean"] * jnp.where(half > 0, half, 1) / unit,
            factor=gaussian["factor"] * ratio,
            path=gaussian["path"],
            progress=progress,
        )
    position = (epoch["position"] + epoch["over"].astype(jnp.int32)) % len(schedule)
    return replace(
        state,
        learned=replace(state.learned, memories=memories, position=position),
        age=jnp.where(epoch["over"], 0, old.age),
        pending=Trials(old.pending.members, notes),
        asked=old.asked,
    )


def _replicator(old: dict[str, Any]) -> Replicator:
    return Replicator(old["weights"], old["tried"], old["won"])


def _score(old: dict[str, Any]) -> Score:
    return Score(old["value"], old["violation"])
