"""A comparison in the files of IOHprofiler, which IOHanalyzer and iohinspector read."""

import json
import os
import re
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


def write(
    folder: str | os.PathLike[str],
    configs: Sequence[str],
    problems: Sequence[str],
    runs: list[Runs],
) -> None:
    """Each configuration has a folder, and in it, each problem a description and a data file."""
    check_folder(folder := Path(folder))
    for config, algorithm in enumerate(configs):
        root = folder / f"{config + 1}_{file_name(algorithm)}"
        for number, name, own in zip(_numbers(problems), problems, runs, strict=True):
            title = f"f{number}_{file_name(name.removeprefix(f'f{number} '))}"
            path = f"data_{title}/IOHprofiler_f{number}_DIM{own.dimension}.dat"
            blocks, entries = zip(
                *(_run(own, config, run) for run in range(own.nfev.shape[1])), strict=True
            )
            description = {
                "version": "0.3.18",  # of the format
                "suite": "rdide_jax",
                "function_id": number,
                "function_name": name,
                "maximization": False,
                "algorithm": {"name": algorithm, "info": "rdide_jax.compare"},
                "attributes": ["evaluations", "raw_y"],
                "scenarios": [{"dimension": own.dimension, "path": path, "runs": entries}],
            }
            (root / path).parent.mkdir(parents=True)
            (root / path).write_text("".join(blocks))
            (root / f"IOHprofiler_{title}.json").write_text(json.dumps(description))


def _numbers(problems: Sequence[str]) -> list[int]:
    """BBOB's own, if the names begin with them."""
    named = [int(found[1]) for name in problems if (found := re.match(r"f(\d{1,4}) ", name))]
    return named if len(set(named)) == len(problems) else list(range(1, len(problems) + 1))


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
