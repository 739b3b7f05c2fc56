"""Formats 1, 2, 3 and 6, rewritten as format 7.

This module is frozen. It knows only what those files hold, and imports nothing of the package, so
no change to an algorithm can break it. What an old format lacks of a search's memory is left out
here, and takes its default when it is loaded.
"""

import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

VERSIONS = 1, 2, 3, 6
Node = Any  # of a description; docs/checkpoints.md lists their kinds
Fields = dict[str, Node]

FORMAT_2_SCHEDULE = (
    *("quasi-newton", "coordinate", "fast", "local", "patient", "central", "differential"),
)
FORMAT_3_SCHEDULE = (*FORMAT_2_SCHEDULE, "gradient", "hopping")


def defaults_of(version: int) -> list[dict[str, Any]]:
    """List the defaults that a job of this format may have begun with, as format 7 stores them."""
    extended = {
        "crossover_rates": [0.1, 0.3, 0.5, 0.8, 1.0],
        "floor": 0.03,
        "memory_length": 10,
        "learning_rate": 0.15,
        "schedule": list(FORMAT_3_SCHEDULE),
    }
    costly = {
        "crossover_rates": [0.2, 0.5, 0.9],
        "scale_factors": [0.6],
        "floor": 0.1,
        "memory_length": 4,
        "population_size": 1,
    }
    factors = [[0.5, 0.7, 0.9], [0.65, 0.85, 1.05]][: 1 + (version == 6)]
    others = {"costly": costly, "noisy": "published", "sizes": {}}
    return [{"extended": extended | {"scale_factors": own}, **others} for own in factors]


def batch_size(dimension: int) -> int:
    """Give the default of `extended` in all these releases."""
    return max(2 * math.ceil((dimension + 1) / (2 * math.ceil((dimension + 1) / 24))), 6)


class Arrays:
    """Those of one checkpoint, which a rewriting reads and adds to."""

    def __init__(self, stored: dict[str, np.ndarray]) -> None:
        self.all = dict(stored)

    def read(self, node: Node) -> np.ndarray:
        array = np.asarray(self.all[node["array"]])
        if zlib.crc32(array.tobytes()) != node["crc32"]:
            raise ValueError(f"it is damaged: the checksum of {node['array']} is wrong")
        return array

    def add(self, array: Any, dtype: Any = None) -> Node:
        self.all[name := f"added_{len(self.all)}"] = array = np.asarray(array, dtype)
        return {"array": name, "crc32": zlib.crc32(array.tobytes())}


def as_format_7(description: Fields, stored: dict[str, np.ndarray]) -> tuple[Fields, Any]:
    """Rewrite a description, and give it with its arrays."""
    version, arrays = description["version"], Arrays(stored)
    if version == 1:
        return {"state": _from_1(description["state"]["fields"], arrays)}, arrays.all
    for last, edit in ((2, _from_2), (3, _from_3), (6, _from_6)):
        if version <= last:
            description = _edited(description, edit, arrays)
    return description, arrays.all


def _edited(node: Node, edit: Callable[[str, Fields, Arrays], str], arrays: Arrays) -> Node:
    """Copy `node`, with `edit` done to each class, inner first. It returns the class's new name."""
    if isinstance(node, list):
        return [_edited(part, edit, arrays) for part in node]
    if not isinstance(node, dict):
        return node
    node = {key: _edited(part, edit, arrays) for key, part in node.items()}
    if "class" in node:
        node["class"] = edit(node["class"], node["fields"], arrays)
    return node


def _class(name: str, fields: Fields) -> Node:
    return {"class": name, "fields": fields}


def _dict(entries: Fields) -> Node:
    return {"dict": list(map(list, entries.items()))}


def _name_of(node: Node) -> str | None:
    return node.get("class") if isinstance(node, dict) else None


def _from_2(name: str, fields: Fields, arrays: Arrays) -> str:
    """Format 2 had no step size and no fronts, and its settings did not name their algorithm."""
    lacking = {"space": "spread", "state": "archive", "result": "front"}
    lacking |= dict.fromkeys(["history", "history-table"], "hypervolume")
    if name in lacking:
        fields[lacking[name]] = None
    if name == "settings":
        fields["algorithm"] = _class("published" if fields["extension"] is None else "extended", {})
    if name == "state" and _name_of(fields["learned"]) == "portfolio":
        # A run that had not begun holds its `x0` in its population, all of which is then evaluated.
        waiting = not arrays.read(fields["generations"]).all()
        fields["learned"]["fields"]["starts"] = fields["members"] if waiting else None
    return name


def _from_3(name: str, fields: Fields, arrays: Arrays) -> str:
    """In format 3, no part of RDIDE could be exchanged, and there was no `patience` or `record`."""
    others = {"scale-probabilities": None, "mutation-probabilities": None}
    lacking: dict[str, Any] = {
        "settings": {"functions": None},
        "assessment": {"draw": None},
        "published": _PUBLISHED,
        "history-table": others,
        "history": others | {"scale-factors": None, "mutations": {"tuple": []}},
        "result": {"trials": None},
        "state": {"last-gain": None, "trials": None},
    }
    fields |= lacking.get(name, {})
    if name == "walker":  # a descent, which had two counts in one word
        fields["slow-lines"], fields["steps"] = map(
            arrays.add, divmod(arrays.read(fields["steps"]), 2**16)
        )
    if name != "state":
        return name
    learned = fields["learned"]
    fields["assessment"] = learned["fields"].get("assessment")
    if _name_of(learned) == "replicator":
        pending = fields["pending"]["fields"]
        fields["learned"], pending["notes"] = map(_for_crossover, (learned, pending["notes"]))
    portfolio = learned["fields"].get("portfolio", learned)["fields"]
    if "luck" in portfolio:  # hopping alone had a learned share
        schedule = fields["settings"]["fields"]["extension"]["fields"]["schedule"]["tuple"]
        luck = arrays.read(portfolio["luck"])[..., None]
        portfolio["log-weights"] = arrays.add(np.where(np.array(schedule) == "hopping", luck, 0))
    return name if fields["cache"] is None else "cached-state"


_PUBLISHED = {
    "mutations": {"tuple": ["rand/1"]},
    "crossover": "binomial",
    "out-of-bounds": "redraw",
    "payoff": "wins",
}


def _for_crossover(node: Node) -> Node:
    return _class("replicators", {"crossover": node, "scale": None, "mutation": None})


def _from_6(name: str, fields: Fields, arrays: Arrays) -> str:
    """Format 6 kept no key of a noisy evaluation, and stored the searches as they were."""
    if name == "last-gain":
        fields["median"] = None
    if name not in ("state", "cached-state"):
        return name
    learned, zeros = fields["learned"], np.zeros_like(arrays.read(fields["first-best"]))
    if _name_of(learned) == "study" and learned["fields"]["doubt"] is not None:
        # A noisy `costly` reported its model's estimate. That point is now assessed at once.
        assessment = {
            "candidate": fields["best-member"],
            "due": arrays.add(np.maximum(arrays.read(fields["generations"]), 1)),
            "batches": arrays.add(zeros, np.int32),
            "mean": arrays.add(zeros),
            "squares": arrays.add(zeros),
            "doubt": learned["fields"]["doubt"],
            "same-epoch": arrays.add(zeros + 1, bool),
            "draw": None,
        }
        fields["assessment"] = _class("assessment", assessment)
    if fields["assessment"] is not None:
        key, value = np.zeros((*zeros.shape, 2), np.uint32), np.full_like(zeros, np.nan)
        witness = {"key": arrays.add(key), "value": arrays.add(value)}
        fields["assessment"]["fields"]["witness"] = _class("witness", witness)
    fields["tradeoffs"] = None
    if _name_of(learned) == "pursuit":
        fields["tradeoffs"], learned = learned, learned["fields"].pop("portfolio")
    if _name_of(learned) == "portfolio":
        own, pending = learned["fields"], fields["pending"]["fields"]
        memories, notes = dict(own.pop("memories")["dict"]), dict(pending["notes"]["dict"])
        parts = {name: _paths(memories[name]) | _paths(notes[name], "notes") for name in memories}
        room = 0 if own["sizes"] is None else arrays.read(own["sizes"]).shape[-1]
        learned = _working_memory(parts | {"portfolio": _paths(learned)}, room, own["residuals"])
        pending["notes"] = None
    fields["learned"] = learned
    return name


def _paths(node: Node, path: str = "") -> Fields:
    """Give each array of a tree of classes, by the names that lead to it."""
    if _name_of(node) is None:
        return {path: node} if isinstance(node, dict) else {}
    inner = (_paths(part, f"{path}/{key}".lstrip("/")) for key, part in node["fields"].items())
    return {key: array for own in inner for key, array in own.items()}


def _working_memory(parts: dict[str, Fields], room: int, residuals: bool) -> Node:
    """All of these formats have revision 1 of each part."""
    memory = _dict({name: {"tuple": [1, _dict(paths)]} for name, paths in parts.items()})
    return _dict({"constraints": room, "residuals": residuals, "memory": memory})


def _from_1(old: Fields, arrays: Arrays) -> Node:
    """Format 1 had the attributes' own names, and `extended` was a cycle of two searches."""
    config, pending = old["config"]["fields"], old["pending"]["fields"]
    extension, slack = config["extension"], None
    if old["violations"] is not None:
        zeros, has_begun = (
            np.zeros_like(arrays.read(old["first_best"])),
            arrays.read(old["nfev"]) > 0,
        )
        parts = np.full_like(zeros, 1e-4), zeros, has_begun.astype(np.int32)
        names = "tolerance", "allowance", "kinds"
        slack = _class("slack", dict(zip(names, map(arrays.add, parts), strict=True)))
    settings = {
        "crossover-rates": config["crossover_rates"],
        "scale-factors": config["scale_factors"],
        "floor": config["floor"],
        "batch": config["population_size"],
        "memory-length": config["memory_length"],
        "extension": None,
        "algorithm": _class("published", _PUBLISHED),
        "functions": None,
    }
    space = old["space"]["fields"] | dict.fromkeys(["categorical", "log", "spread"])
    trials = {"members": pending["members"], "notes": _for_crossover(pending["crossover_choices"])}
    same = ["values", "violations", "age", "stream", "asked", "fault", "layout"]
    state = {
        **{key: old[key] for key in same},
        **dict.fromkeys(["aux", "archive", "assessment", "last-gain", "trials", "tradeoffs"]),
        "members": old["population"],
        "generations": old["generation"],
        "evaluations": old["nfev"],
        "settings": _class("settings", settings),
        "learned": _for_crossover(_class("replicator", old["crossover"]["fields"])),
        "space": _class("space", space),
        "best-member": old["kept_member"],
        "best-score": _class("score", old["kept_score"]["fields"]),
        "first-best": old["first_best"],
        "slack": slack,
        "pending": _class("trials", trials),
    }
    if extension is not None:
        schedule, rate = extension["fields"]["schedule"], extension["fields"]["learning_rate"]
        extension = _class("extension", {"learning-rate": rate, "schedule": {"tuple": schedule}})
        settings |= {"extension": extension, "algorithm": _class("extended", {})}
        state |= _best_of_1(old, arrays) | _searches_of_1(old, schedule, arrays)
        trials["notes"] = None
    return _class("state", state)


def _best_of_1(old: Fields, arrays: Arrays) -> Fields:
    """Find the run's best point, which was either a member or kept aside."""
    kept = old["kept_score"]["fields"]

    def rows(members: Node, aside: Node) -> np.ndarray:
        axis = arrays.read(old["nfev"]).ndim
        return np.concatenate(
            [arrays.read(members), np.expand_dims(arrays.read(aside), axis)], axis
        )

    score = {"value": rows(old["values"], kept["value"])}
    if kept["violation"] is not None:
        score["violation"] = rows(old["violations"], kept["violation"])
    best = np.lexsort(list(score.values()))[..., :1]  # NaN comes last
    member = np.take_along_axis(rows(old["population"], old["kept_member"]), best[..., None], -2)
    parts = {
        key: arrays.add(np.take_along_axis(own, best, -1)[..., 0]) for key, own in score.items()
    }
    best_score = _class("score", {"violation": None} | parts)
    return {"best-member": arrays.add(member[..., 0, :]), "best-score": best_score}


def _searches_of_1(old: Fields, schedule: list[str], arrays: Arrays) -> Fields:
    """Have the running search go on from where it was, with one batch of members as before."""
    epoch, pending, read = old["epoch"]["fields"], old["pending"]["fields"], arrays.read
    lower, upper = (read(old["space"]["fields"][end]) for end in ("lower", "upper"))
    if (integer := old["space"]["fields"]["integer"]) is not None:
        lower, upper = lower - read(integer).astype(lower.dtype) / 2, upper + read(integer) / 2
    half = (upper / 2 - lower / 2).astype(lower.dtype)
    # A search measures each variable in the greatest power of two within half its width.
    power = np.minimum(np.frexp(half)[1] - 1, np.finfo(half.dtype).maxexp - 4)
    unit = np.where(half >= np.finfo(half.dtype).tiny, np.ldexp(np.ones_like(half), power), 1)
    progress = _paths(epoch["level"], "progress/level") | {"progress/idle": epoch["idle"]}
    choices = [read(pending[f"{kind}_choices"]) for kind in ("crossover", "scale")]
    differential = {
        "members": arrays.add(read(old["population"]) / unit[..., None, :]),
        "archive": arrays.add(read(epoch["archive"]) / unit[..., None, :]),
        "scores/value": old["values"],
        **_paths(old["violations"], "scores/violation"),
        **_paths(old["crossover"], "crossover"),
        **_paths(epoch["scale"], "scale"),
        "last-lap": epoch["last_lap"],
        "notes": arrays.add(np.stack(choices, -2)),
    }
    steps, over = epoch["gaussian"]["fields"], read(epoch["over"])
    factor, ratio = read(steps["factor"]), half / unit  # it was measured in half-widths
    gaussian = {
        "mean": arrays.add(read(steps["mean"]) * np.where(half > 0, half, 1) / unit),
        "factor": arrays.add(factor * (ratio[..., None, :] if factor.ndim > half.ndim else ratio)),
        "path": steps["path"],
    }
    position = arrays.add((read(epoch["position"]) + over) % len(schedule), np.int32)
    parts = {"differential": differential | progress, "gaussian": gaussian | progress}
    room = 0 if old["violations"] is None else 32
    return {
        "learned": _working_memory(parts | {"portfolio": {"position": position}}, room, False),
        "age": arrays.add(np.where(over, 0, read(old["age"]))),
    }
