"""Fits: the share of runs that find the certified sum of squares of NIST's 27 regressions.

FOLDER holds the .dat files from https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml. Each
parameter lies between 0 and ten times the largest of its two starts and its certified value.
"""

import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin
from scipy import optimize

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

Model = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the parameters and the predictor
BUDGETS = (100, 1000, 10_000)  # in multiples of D
_DIGITS = 1e-4
_ROUNDING = 1e-20  # Lanczos1's certified sum, 1e-25, is below what doubles resolve to four digits


def _wave(b: np.ndarray, x: np.ndarray, period: np.ndarray | int) -> np.ndarray:
    return b[0] * cos(2 * pi * x / period) + b[1] * sin(2 * pi * x / period)


def _peak(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return b[0] * exp(-(((x - b[1]) / b[2]) ** 2))


def _rational(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    degree = len(b) // 2
    below = sum(b[degree + power] * x**power for power in range(1, degree + 1))
    return sum(b[power] * x**power for power in range(degree + 1)) / (1 + below)


_FAMILIES: dict[str, Model] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": lambda b, x: b[0] + _wave(b[1:], x, 12) + _wave(b[4:], x, b[3]) + _wave(b[7:], x, b[6]),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": lambda b, x: b[0] * exp(-b[1] * x) + _peak(b[2:], x) + _peak(b[5:], x),
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),  # of log y
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
MODELS = {name: model for names, model in _FAMILIES.items() for name in names.split()}


class Fit(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]  # of one point, or of rows of them
    lower: np.ndarray
    upper: np.ndarray
    goal: float


def _jitter(b: np.ndarray, count: int) -> np.ndarray:
    """Standard normal numbers that are fixed for each point, as an adaptive solver's error is."""
    rngs = (np.random.default_rng(zlib.crc32(row.tobytes())) for row in np.atleast_2d(b))
    return np.reshape([rng.normal(size=count) for rng in rngs], (*b.shape[:-1], count))


def read_fit(folder: Path, name: str, jitter: float = 0) -> Fit:
    text = (folder / f"{name}.dat").read_text()
    rows = re.findall(r"^\s*b\d+ *= *(\S+) +(\S+) +(\S+)", text, re.MULTILINE)
    values = np.array(rows, float)  # two starts, and the certified value
    end = 10 * values[np.arange(len(values)), np.abs(values).argmax(axis=1)]
    y, *x = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:]).T
    y, x = (np.log(y), np.array(x)) if name == "Nelson" else (y, x[0])
    certified = float(text.split("Residual Sum of Squares:")[1].split()[0])

    def residuals(b: np.ndarray) -> np.ndarray:
        exact = MODELS[name](b.T[..., None], x)
        return exact * (1 + jitter * _jitter(b, len(y))) - y if jitter else exact - y

    # Jitter adds its own squares to the sum, which no fit can take away.
    floor = max(2 * np.sum((jitter * y) ** 2), _ROUNDING)
    return Fit(
        residuals,
        np.minimum(end, 0),
        np.maximum(end, 0),
        max(certified * (1 + _DIGITS), floor),
    )


def _ours(as_residuals: bool, fit: Fit, seed: int, budget: int) -> float:
    result = rdide_jax.run_python(
        fit.residuals if as_residuals else lambda b: (fit.residuals(b) ** 2).sum(axis=1),
        fit.lower,
        fit.upper,
        seed,
        config=rdide_jax.extended(),
        residuals=as_residuals,
        vectorized=True,
        target=fit.goal,
        max_evaluations=budget,
    )
    return float(result.nfev) if result.success else np.inf


def _least_squares_with_restarts(fit: Fit, seed: int, budget: int) -> float:
    rng, sums = np.random.default_rng(seed), []

    def residuals(b: np.ndarray) -> np.ndarray:
        found = np.clip(np.nan_to_num(fit.residuals(b), nan=1e50), -1e50, 1e50)
        sums.append(found @ found)
        if sums[-1] <= fit.goal or len(sums) >= budget:
            raise _Finished
        return found

    try:
        while True:
            start = rng.uniform(fit.lower, fit.upper)
            optimize.least_squares(residuals, start, bounds=(fit.lower, fit.upper), x_scale="jac")
    except _Finished:
        return len(sums) if sums[-1] <= fit.goal else np.inf


class _Finished(Exception):
    pass


SOLVERS: dict[str, Callable[[Fit, int, int], float]] = {
    "residuals": lambda *task: _ours(True, *task),
    "sum only": lambda *task: _ours(False, *task),
    "least_squares": _least_squares_with_restarts,
}


def main() -> None:
    parser = Parser(prog="benchmarks.fits", description=__doc__)
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER")
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--problems", nargs="+", choices=MODELS, default=list(MODELS), metavar="NAME")
    add("--jitter", type=float, default=0, help="a relative error of the model, such as 1e-6")
    add("--budget", type=int, choices=BUDGETS, default=BUDGETS[-1], help="in multiples of D")
    add("--runs", type=whole_number(1), default=8)
    add("--first-seed", type=whole_number(0), default=100, help="tuning uses lower ones")
    options = parser.parse_args()
    try:
        fits = {name: read_fit(options.folder, name, options.jitter) for name in options.problems}
    except OSError as error:
        parser.error(f"{error}. See --help for where NIST publishes the files.")
    seeds, rows = range(options.first_seed, options.first_seed + options.runs), []
    budgets = [budget for budget in BUDGETS if budget <= options.budget]
    for solver in options.solvers:
        spent = []
        for name, fit in fits.items():
            size = len(fit.lower)
            with np.errstate(all="ignore"):
                spent.append([SOLVERS[solver](fit, s, options.budget * size) / size for s in seeds])
            note(f"{solver} {name}, in D: {np.sort(spent[-1]).round()}")
        rows.append([solver, *(f"{np.mean(np.array(spent) <= most):.0%}" for most in budgets)])
    print(table(["", *(f"{budget:,} D" for budget in budgets)], rows))
    print(in_one_line(machine("scipy")))


if __name__ == "__main__":
    main()
