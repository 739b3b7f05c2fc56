"""The report's tables: our figures beside the published ones."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from rdide_jax import Comparison
from rdide_jax._cli.configs import OF_THE_PAPER
from rdide_jax._cli.experiment import SUCCESS_THRESHOLD, statistics
from rdide_jax._cli.report import table
from rdide_jax._study.statistics import marks

_KEY = "dimension", "function", "algorithm"
_READING_RUNS = 50


class Cell(NamedTuple):
    """One algorithm on one problem."""

    errors: np.ndarray
    figures: dict[str, Any]
    marks: tuple[str, str]  # by the errors, and by the evaluations to success


Cells = dict[tuple[str, str], Cell]  # by the problem, such as "10-D F1", and the algorithm


def read_data(name: str) -> dict[tuple[str, str], dict[str, str]]:
    with (Path(__file__).parent / "data" / name).open(newline="", encoding="utf-8") as file:
        return {
            (f"{row['dimension']}-D {row['function']}", row.get("algorithm", "RDIDE")): row
            for row in csv.DictReader(file)
        }


def cells_of(comparison: Comparison) -> Cells:
    """Its first configuration is RDIDE."""
    errors = np.where(comparison.success, 0, comparison.errors)
    (threshold,) = np.flatnonzero(np.isclose(comparison.targets[0], SUCCESS_THRESHOLD, atol=0))
    costs = comparison.evaluations[..., threshold]
    are_paired = [True] * len(comparison.problems)  # each run has an instance of its own
    both = np.stack([marks(errors, are_paired), marks(costs, are_paired)], axis=-1)
    order = sorted(comparison.configs, key=list(OF_THE_PAPER).index)
    return {
        (problem, name): Cell(errors[at], statistics(errors[at], costs[at]), tuple(both[at]))
        for place, problem in enumerate(comparison.problems)
        for name in order
        for at in [(comparison.configs.index(name), place)]
    }


def write_csv(path: Path, comparison: Comparison) -> None:
    rows = [
        dict(zip(_KEY, [*problem.split("-D "), name], strict=True)) | cell.figures
        for (problem, name), cell in cells_of(comparison).items()
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def report(comparison: Comparison, with_the_reading: bool) -> str:
    cells, printed = cells_of(comparison), read_data("published_results.csv")
    names = list(dict.fromkeys(name for _, name in cells))

    def grid(ours: Callable[[Cell], str], theirs: Callable[[dict[str, str]], str]) -> str:
        def text(key: tuple[str, str]) -> str:
            return ours(cells[key]).strip() + (
                f" ({theirs(printed[key])})" if key in printed else ""
            )

        rows = ([one, *(text((one, name)) for name in names)] for one in comparison.problems)
        return table(["problem", *names], rows)

    sections = [
        "Ours comes first in each cell, and the published figure is in parentheses. A mark\n"
        "compares an algorithm with RDIDE: `+` better, `-` worse, `=` no significant difference\n"
        "(signed-rank test at 5%, with Holm's correction for each problem).",
        "## Summary",
        _overview(cells, printed, names),
        "## Success rate, with its 95% Wilson interval",
        grid(_success, lambda row: _number(row["success_rate"], ".0%")),
        "## Final error: mean ± deviation\n\nOur runs stop at 1e-8, which counts as 0.",
        grid(lambda cell: f"{_error(cell.figures)} {cell.marks[0]}", _error),
        "## Mean evaluations to success\n\nThe test ranks a failed run last.",
        grid(lambda cell: f"{_cost(cell.figures)} {cell.marks[1]}", _cost),
    ]
    if with_the_reading:
        sections += ["## RDIDE beside the independent reading (in parentheses)", _beside(cells)]
    return "\n\n".join(sections)


def _number(value: Any, form: str) -> str:
    return "none" if value in (None, "") else format(float(value), form)


def _success(cell: Cell) -> str:
    solved = cell.errors <= SUCCESS_THRESHOLD
    interval = stats.binomtest(int(solved.sum()), len(solved)).proportion_ci(method="wilson")
    return f"{solved.mean():.0%} [{100 * interval.low:.0f}, {100 * interval.high:.0f}]"


def _error(row: dict[str, Any]) -> str:
    return f"{_number(row['mean_error'], '.2g')} ± {_number(row['std_error'], '.2g')}"


def _cost(row: dict[str, Any]) -> str:
    return _number(row["mean_evaluations"], ",.0f")


def _overview(cells: Cells, printed: dict[Any, Any], names: list[str]) -> str:
    rows = []
    for name in names:
        keys = [key for key in cells if key[1] == name]
        ours = sum(cells[key].figures["success_rate"] >= 0.9 for key in keys)
        claimed = [float(printed[key]["success_rate"]) >= 0.9 for key in keys if key in printed]
        tallies = [
            " / ".join(str(own.count(mark)) for mark in "+=-") if any(own) else ""
            for own in zip(*(cells[key].marks for key in keys), strict=True)
        ]
        solved = f"{ours} of {len(keys)}" + (f" ({sum(claimed)})" if claimed else "")
        rows.append([name, solved, *tallies])
    header = ["algorithm", "problems at 90% success", "error: + / = / -", "evaluations: + / = / -"]
    return table(header, rows)


def _beside(cells: Cells) -> str:
    rows = []
    for key, other in read_data("independent_reading.csv").items():
        if (cell := cells.get(key)) is None:
            continue
        solved, rate = cell.errors <= SUCCESS_THRESHOLD, float(other["success_rate"])
        theirs = round(_READING_RUNS * rate)
        counts = [[solved.sum(), (~solved).sum()], [theirs, _READING_RUNS - theirs]]
        failures = None if solved.all() else np.median(cell.errors[~solved])
        rows.append(
            [
                key[0],
                f"{solved.mean():.0%} ({rate:.0%})",
                f"{stats.fisher_exact(counts).pvalue:.2f}",
                f"{_cost(cell.figures)} ({_cost(other)})",
                f"{_number(failures, '.2g')} ({_number(other['median_error_of_failures'], '.2g')})",
            ]
        )
    header = ["problem", "success", "Fisher's p", "evaluations", "median error of failures"]
    return table(header, rows)
