"""The report's tables: our figures beside the published ones."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from rdide_jax._cli.experiment import SUCCESS_THRESHOLD, statistics
from rdide_jax._cli.report import table

Cell = tuple[int, str, str]  # dimension, function, algorithm
Runs = dict[Cell, dict[str, Any]]

COLUMNS = (
    "dimension",
    "function",
    "algorithm",
    "mean_error",
    "std_error",
    "success_rate",
    "mean_evaluations",
)
_ERROR_FLOOR = 1e-8  # smaller errors count as equal in the rank-sum test
_LEVEL = 0.05


def read_data(name: str) -> dict[Cell, dict[str, str]]:
    with (Path(__file__).parent / "data" / name).open(newline="") as file:
        return {
            (int(row["dimension"]), row["function"], row.get("algorithm", "RDIDE")): row
            for row in csv.DictReader(file)
        }


def summary(runs: dict[str, Any]) -> dict[str, Any]:
    return statistics(np.array(runs["errors"]), np.array(runs["evaluations"]))


def write_csv(path: Path, results: Runs) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        writer.writeheader()
        for cell, runs in results.items():
            writer.writerow(dict(zip(COLUMNS, cell, strict=False)) | summary(runs))


def holm(p_values: dict[Any, float]) -> set[Any]:
    """The keys whose tests are significant, with the family's error rate held at 5%."""
    significant = set()
    for place, key in enumerate(sorted(p_values, key=p_values.__getitem__)):
        if p_values[key] > _LEVEL / (len(p_values) - place):
            break
        significant.add(key)
    return significant


def verdicts(results: Runs, measure: Callable[[dict[str, Any]], np.ndarray]) -> dict[Cell, str]:
    """`+` where an algorithm's measure is lower than RDIDE's, `-` where higher, else `=`."""
    p_values, lower = {}, {}
    for cell, runs in results.items():
        if cell[2] != "RDIDE" and (reference := (*cell[:2], "RDIDE")) in results:
            theirs, ours = measure(runs), measure(results[reference])
            p_values[cell] = 1.0
            if len({*theirs, *ours}) > 1:
                test = stats.mannwhitneyu(theirs, ours)
                p_values[cell] = test.pvalue
                lower[cell] = test.statistic < len(theirs) * len(ours) / 2
    significant = holm(p_values)
    return {cell: "-+"[int(lower[cell])] if cell in significant else "=" for cell in p_values}


def _errors(runs: dict[str, Any]) -> np.ndarray:
    return np.maximum(runs["errors"], _ERROR_FLOOR)


def _solved(runs: dict[str, Any]) -> np.ndarray:
    return np.array(runs["errors"]) <= SUCCESS_THRESHOLD


def _costs(runs: dict[str, Any]) -> np.ndarray:
    return np.where(_solved(runs), runs["evaluations"], np.iinfo(np.int32).max)


def _number(value: Any, form: str) -> str:
    return "none" if value in (None, "") else format(float(value), form)


def _success(runs: dict[str, Any]) -> str:
    solved = _solved(runs)
    interval = stats.binomtest(int(solved.sum()), len(solved)).proportion_ci(method="wilson")
    return f"{solved.mean():.0%} [{100 * interval.low:.0f}, {100 * interval.high:.0f}]"


def _error(row: dict[str, Any]) -> str:
    return f"{_number(row['mean_error'], '.2g')} ± {_number(row['std_error'], '.2g')}"


def report(results: Runs) -> str:
    printed = read_data("published_results.csv")
    by_error, by_cost = verdicts(results, _errors), verdicts(results, _costs)

    def grid(ours: Callable[[Cell], str], theirs: Callable[[dict[str, str]], str]) -> str:
        algorithms = list(dict.fromkeys(cell[2] for cell in results))
        rows = [
            [f"{dimension}-D {name}"]
            + [
                ours(cell) + (f" ({theirs(printed[cell])})" if cell in printed else "")
                for cell in ((dimension, name, algorithm) for algorithm in algorithms)
            ]
            for dimension, name in dict.fromkeys(cell[:2] for cell in results)
        ]
        return table(["problem", *algorithms], rows)

    def cost(row: dict[str, Any]) -> str:
        return _number(row["mean_evaluations"], ",.0f")

    sections = [
        "Ours comes first in each cell, and the published figure is in parentheses. A mark\n"
        "compares an algorithm with RDIDE: `+` better, `-` worse, `=` no significant difference\n"
        "(rank-sum test at 5%, with Holm's correction over the whole table).",
        "## Summary",
        _overview(results, printed, by_error, by_cost),
        "## Success rate, with its 95% Wilson interval",
        grid(lambda c: _success(results[c]), lambda row: _number(row["success_rate"], ".0%")),
        f"## Final error: mean ± deviation\n\nErrors below {_ERROR_FLOOR:g} tie in the test.",
        grid(lambda c: f"{_error(summary(results[c]))} {by_error.get(c, '')}".strip(), _error),
        "## Mean evaluations to success\n\nThe test ranks a failed run last.",
        grid(lambda c: f"{cost(summary(results[c]))} {by_cost.get(c, '')}".strip(), cost),
    ]
    return "\n\n".join(sections)


def _overview(results: Runs, printed: dict[Cell, Any], *marks: dict[Cell, str]) -> str:
    rows = []
    for algorithm in dict.fromkeys(cell[2] for cell in results):
        cells = [cell for cell in results if cell[2] == algorithm]
        ours = sum(_solved(results[cell]).mean() >= 0.9 for cell in cells)
        claimed = [float(printed[cell]["success_rate"]) >= 0.9 for cell in cells if cell in printed]
        tallies = [
            " / ".join(str(sum(table.get(cell) == mark for cell in cells)) for mark in "+=-")
            for table in marks
        ]
        solved = f"{ours} of {len(cells)}" + (f" ({sum(claimed)})" if claimed else "")
        rows.append([algorithm, solved, *(["", ""] if algorithm == "RDIDE" else tallies)])
    header = ["algorithm", "problems at 90% success", "error: + / = / -", "evaluations: + / = / -"]
    return table(header, rows)


def beside_independent_reading(results: Runs) -> str:
    rows = []
    for cell, other in read_data("independent_reading.csv").items():
        if cell not in results:
            continue
        solved, errors = _solved(results[cell]), np.array(results[cell]["errors"])
        theirs = round(50 * float(other["success_rate"]))
        counts = [[solved.sum(), (~solved).sum()], [theirs, 50 - theirs]]
        ours = summary(results[cell])["mean_evaluations"]
        failures = None if solved.all() else np.median(errors[~solved])
        rows.append(
            [
                f"{cell[0]}-D {cell[1]}",
                f"{solved.mean():.0%} ({theirs / 50:.0%})",
                f"{stats.fisher_exact(counts).pvalue:.2f}",
                f"{_number(ours, ',.0f')} ({_number(other['mean_evaluations'], ',.0f')})",
                f"{_number(failures, '.2g')} ({_number(other['median_error_of_failures'], '.2g')})",
            ]
        )
    header = ["problem", "success", "Fisher's p", "evaluations", "median error of failures"]
    return "## RDIDE beside the independent reading (in parentheses)\n\n" + table(header, rows)
