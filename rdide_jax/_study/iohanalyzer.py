"""A comparison in the files of IOHprofiler, which IOHanalyzer and iohinspector read."""

import json
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rdide_jax._study.runs import Runs

_WORST = float(np.finfo(np.float32).max)  # JSON has no infinity


def file_name(name: str) -> str:
    """A part of a path that recalls `name`, whatever characters that has."""
    return re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:40]


def check_folder(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FileExistsError(f"{folder} is not an empty folder; choose a new one.")


def write(folder: str | os.PathLike[str], configs: Sequence[str], runs: list[Runs]) -> None:
    """Each configuration has a folder. There, a function has a description, and a data file for
    each of its dimensions.
    """
    check_folder(folder := Path(folder))
    functions = _by_function(runs)
    for config, algorithm in enumerate(configs):
        root = folder / f"{config + 1}_{file_name(algorithm)}"
        for number, problems in zip(_numbers(functions), functions, strict=True):
            name, scenarios = problems[0].name, []
            title = f"f{number}_{file_name(name.removeprefix(f'f{number} '))}"
            for own in problems:
                path = f"data_{title}/IOHprofiler_f{number}_DIM{own.dimension}.dat"
                blocks, entries = zip(
                    *(_run(own, config, run) for run in range(own.nfev.shape[1])), strict=True
                )
                (root / path).parent.mkdir(parents=True, exist_ok=True)
                (root / path).write_text("".join(blocks))
                scenarios.append({"dimension": own.dimension, "path": path, "runs": entries})
            description = {
                "version": "0.3.18",  # of the format
                "suite": "rdide_jax",
                "function_id": number,
                "function_name": name,
                "maximization": False,
                "algorithm": {"name": algorithm, "info": "rdide_jax.compare"},
                "attributes": ["evaluations", "raw_y"],
                "scenarios": scenarios,
            }
            (root / f"IOHprofiler_{title}.json").write_text(json.dumps(description))


def _by_function(runs: list[Runs]) -> list[list[Runs]]:
    """Problems of one name are one function, if they differ in their dimension."""
    functions: dict[tuple[str, int], list[Runs]] = {}
    seen: Counter[tuple[str, int]] = Counter()
    for own in runs:
        seen[own.name, own.dimension] += 1
        functions.setdefault((own.name, seen[own.name, own.dimension]), []).append(own)
    return list(functions.values())


def _numbers(functions: list[list[Runs]]) -> list[int]:
    """BBOB's own, if the names begin with them."""
    found = (re.match(r"f(\d{1,4}) ", problems[0].name) for problems in functions)
    named = [int(match[1]) for match in found if match]
    return named if len(set(named)) == len(functions) else list(range(1, len(functions) + 1))


def _run(runs: Runs, config: int, run: int) -> tuple[str, dict[str, Any]]:
    (nfev, errors), last = runs.course(config, run), int(runs.nfev[config, run])
    final = runs.errors[config, run]
    # Under noise, the course may claim more than the answer proved to be.
    errors = np.clip([*np.maximum(errors, final), final], -_WORST, _WORST).tolist()
    # Readers tell runs apart by a line for evaluation 1. It gets the first generation's best.
    lines = {1: errors[0]} | dict(zip(np.maximum([*nfev, last], 1).tolist(), errors, strict=True))
    best = {"evals": min(count for count in lines if lines[count] == errors[-1]), "y": errors[-1]}
    best["x"] = np.nan_to_num(runs.x[config, run]).tolist()
    block = "".join(f"{count} {error!r}\n" for count, error in lines.items())
    entry = {"instance": run + 1 if runs.has_instances else 1, "evals": last, "best": best}
    return f"evaluations raw_y\n{block}", entry
