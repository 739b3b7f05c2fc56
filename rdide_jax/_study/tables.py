"""A comparison's table, as text, Markdown or LaTeX. No name is ever taken for markup."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rdide_jax._study.runs import Runs
from rdide_jax._study.statistics import LEVEL, can_decide, median

_IN_LATEX = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, these two would be read as its options
    "*": "{*}",
    "-": "{-}",  # two would make a dash
    # Quotes would curl, and join their neighbours in ligatures.
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
}
_TESTS = {False: "rank-sum", True: "signed-rank"}  # by whether the runs are paired


class Cell(NamedTuple):
    text: str
    mark: str = ""
    is_best: bool = False


def of(
    configs: Sequence[str],
    problems: Sequence[str],
    runs: list[Runs],
    marks: np.ndarray,
    ranks: np.ndarray,
    p_value: float | None,
) -> tuple[list[list[Cell]], list[str]]:
    """The rows, and the sentences that explain them. The last three rows sum up the others."""
    rows = [[Cell("problem"), *map(Cell, configs)]]
    for name, own, own_marks in zip(problems, runs, marks.T, strict=True):
        errors, rates = median(own.floored_errors), own.success.mean(axis=1)
        rows.append([Cell(name + " *" * (own.minimum is None))])
        for error, solved, rate, mark in zip(
            errors, median(own.success), rates, own_marks, strict=True
        ):
            text = "failed" if error == np.inf else f"{error:.1e}" if error else "0"
            if own.target is not None:
                text = f"{'solved' if solved == 1 else text} ({_percent(rate)})"
            rows[-1].append(Cell(text, str(mark), error == errors.min() < errors.max()))
    reached = np.mean([np.isfinite(own.evaluations).mean(axis=(1, 2)) for own in runs], axis=0)
    tallies = (" / ".join(str(np.sum(own == mark)) for mark in "+=-") for own in marks[1:])
    rows.append([Cell("targets reached"), *(Cell(f"{share:.3f}") for share in reached)])
    rows.append([Cell("+ / = / -"), Cell(""), *map(Cell, tallies)])
    rows.append([Cell("mean rank"), *(Cell(f"{rank:.2f}") for rank in ranks)])
    return rows, [*_notes(runs, p_value), *notes_on_minima(problems, runs)]


def notes_on_minima(problems: Sequence[str], runs: list[Runs]) -> list[str]:
    return [
        f"On {one_line(name)}, a run has reached {own.values.min():.8g}, which is below the "
        f"minimum of {own.given_minimum:.8g}. So that counts as unknown."
        for name, own in zip(problems, runs, strict=True)
        if own.minimum != own.given_minimum
    ]


def _percent(rate: float) -> str:
    """Only all is 100%, and only none 0%."""
    return f"{np.clip(rate, 0.01, 0.99) if 0 < rate < 1 else rate:.0%}"


def _notes(runs: list[Runs], p_value: float | None) -> list[str]:
    configs, count = runs[0].values.shape
    notes = [f"A cell has the median error of {count:,} run{'s' * (count > 1)}."]
    if any(own.target is not None for own in runs):
        notes.append("In parentheses is the share of the runs that reached the final target.")
    if any(own.minimum is None for own in runs):
        notes.append("A star marks an unknown minimum. Those errors are from the best run.")
    if failed := sum(np.sum(own.values == np.inf) for own in runs):
        notes.append(
            f"Runs without a feasible point that has a value rank last; there are {failed:,}."
        )
    if configs > 1:
        notes.append("Beside the first configuration, + is better, - is worse, and = is undecided")
        pairings = sorted({own.has_instances for own in runs})
        tests = " or ".join(_TESTS[is_paired] for is_paired in pairings)
        notes.append(f"({tests} test at {LEVEL:.0%}, with Holm's correction for each problem).")
        for is_paired in pairings:
            if not can_decide(configs, count, is_paired):
                notes.append(f"So few runs can decide nothing by the {_TESTS[is_paired]} test.")
    if p_value is not None:
        notes.append(f"Friedman's test of the ranks gives p = {p_value:.2g}.")
    return notes


def as_text(rows: list[list[Cell]], notes: list[str]) -> str:
    def shown(cell: Cell) -> str:
        return f"{one_line(cell.text)} {cell.mark or ' '}"

    cells = [[one_line(row[0].text), *map(shown, row[1:])] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in cells]
    rule = "-" * len(lines[0])
    lines = [lines[0], rule, *lines[1:-3], rule, *lines[-3:], "", *notes]
    return "\n".join(map(str.rstrip, lines))


def as_markdown(rows: list[list[Cell]], notes: list[str]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|~$&]", r"\\\g<0>", one_line(text))

    def shown(cell: Cell) -> str:
        text = escaped(cell.text)
        return f"{f'**{text}**' if cell.is_best else text} {cell.mark}".strip()

    header, *body = ([shown(cell) for cell in row] for row in rows)
    return "\n".join([markdown(header, body), "", *map(escaped, notes)])


def as_latex(rows: list[list[Cell]], notes: list[str]) -> str:
    def shown(cell: Cell) -> str:
        text = "".join(_IN_LATEX.get(char, char) for char in one_line(cell.text))
        text = re.sub(r"(?<!\{-\})\{-\}(?!\{-\})", "-", text).replace(",,", ",{},")
        text = f"\\textbf{{{text}}}" if cell.is_best else text
        return f"{text} ${cell.mark}$" if cell.mark else text

    lines = [" & ".join(map(shown, row)) + r" \\" for row in rows]
    begin, rule = f"\\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", r"\hline"
    lines = [begin, rule, lines[0], rule, *lines[1:-3], rule, *lines[-3:], rule, r"\end{tabular}"]
    return "\n".join([*(f"% {note}" for note in notes), *lines])


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table of cells that are Markdown already, padded so that it also reads in a terminal."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def one_line(name: str) -> str:
    return "".join(char if char.isprintable() else " " for char in name)
