"""The share of BBOB's targets that are reached, beside other optimisers."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import rdide_jax
from benchmarks.quality import ours
from benchmarks.quality.meter import BUDGETS, FUNCTIONS, TARGETS
from benchmarks.quality.rivals import PLAN_BY_BUDGET
from benchmarks.quality.runs import FIRST_INSTANCE, PANELS, Panel, rival_run
from benchmarks.store import source_digest, stored
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import PACKAGE_FOLDER, in_one_line, machine, note, table

Shares = dict[int, np.ndarray]  # by budget, with axes (instance, function)
_OURS = {"extended": rdide_jax.extended(), "published": rdide_jax.published()}


def _our_runs(name: str, panel: Panel, instances: range, dtype: str) -> list[list[list[int]]]:
    rows = [panel.meters(instance, panel.reported[-1]) for instance in instances]
    ours.solve(_OURS[name], [meter for row in rows for meter in row], dtype)
    return [[meter.reached() for meter in row] for row in rows]


def _measure(name: str, panel: Panel, instances: range, dtype: str, folder: Path) -> Shares:
    def by_budget(reached: list[list[list[int]]]) -> Shares:
        return dict(zip(BUDGETS, np.moveaxis(reached, 2, 0) / len(TARGETS), strict=False))

    def rival(budget: int) -> Shares:
        return by_budget([rival_run(name, panel, instance, budget) for instance in instances])

    if name in PLAN_BY_BUDGET:
        return {budget: rival(budget)[budget] for budget in panel.reported}
    if name in panel.rivals:
        return rival(panel.reported[-1])
    piece = f"{name} {panel[:3]} {instances} {dtype} {source_digest(PACKAGE_FOLDER)}"
    note(piece)
    return by_budget(stored(folder, piece, partial(_our_runs, name, panel, instances, dtype)))


def _cell(shares: np.ndarray) -> str:
    means = shares.mean(axis=1)
    error = f" ± {means.std(ddof=1) / np.sqrt(len(means)):.3f}" if len(means) > 1 else ""
    return f"{means.mean():.3f}{error}"


def _title(panel: Panel) -> str:
    return f"{panel.dimension}-D {panel.suite}"


def _tables(panel: Panel, results: dict[str, Shares]) -> Iterable[str]:
    last = np.array([own[panel.reported[-1]].mean(axis=0) for own in results.values()]).T
    rows = ([f"f{n}", *map("{:.2f}".format, row)] for n, row in zip(FUNCTIONS, last, strict=True))
    yield table([f"{_title(panel)}, full budget", *results], rows)
    rows = ([name, *(_cell(own[b]) for b in panel.reported)] for name, own in results.items())
    yield table([_title(panel), *(f"{budget:,} D" for budget in panel.reported)], rows)


def _plot(results: dict[Panel, dict[str, Shares]], path: Path) -> None:
    names = list(dict.fromkeys(name for own in results.values() for name in own))
    columns = min(len(results), 3)
    rows = -(-len(results) // columns)
    figure = pyplot.figure(figsize=(2 + 3.6 * columns, 3.3 * rows), layout="constrained")
    lines = {}
    for place, (panel, own) in enumerate(results.items(), start=1):
        axes = figure.add_subplot(rows, columns, place)
        for name, shares in own.items():
            (lines[name],) = axes.plot(
                list(shares),
                [share.mean() for share in shares.values()],
                "o:" if name in PLAN_BY_BUDGET else "-",
                color="black" if name == "extended" else f"C{names.index(name) - 1}",
                linewidth=2.5 if name == "extended" else 1.3,
                markersize=4,
            )
        axes.set(xscale="log", title=_title(panel), xlabel="evaluations / D")
        axes.set(ylabel="share of targets reached", ylim=(0, None))
        if panel.reported[-1] < 100:
            axes.set_xticks(panel.reported, map(str, panel.reported))
            axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside right upper", title="dots: told the budget")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = Parser(prog="benchmarks.quality", description=__doc__)
    add = parser.add_argument
    add("--dimension", nargs="+", help=f"any from 2, or a suite in 10-D ({' '.join(PANELS)})")
    add("--instances", type=whole_number(1), help="how many (as many as are stored for the rivals)")
    add("--first-instance", type=whole_number(1), default=FIRST_INSTANCE)
    add("--solvers", nargs="+", help="only these rows")
    add("--precision", choices=["float32", "float64"], default="float64", help="of our runs")
    add("--short", action="store_true", help="10-D, one instance, and only 1,000 D evaluations")
    add("--out", type=Path, default=Path("results/quality"), help="for the plot and our runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.precision == "float64")
    results = {}
    for key in options.dimension or (["10"] if options.short else PANELS):
        if key not in PANELS and not (key.isdigit() and int(key) >= 2):
            parser.error(f"--dimension takes whole numbers from 2, or a suite, but got {key}.")
        panel = PANELS.get(key) or PANELS["10"]._replace(dimension=int(key))
        if options.short:
            panel = panel._replace(reported=(100, 1000), instances=1)
        first = options.first_instance
        instances = range(first, first + (options.instances or panel.instances))
        names = [*_OURS, *panel.rivals]
        if not (chosen := [name for name in names if name in (options.solvers or names)]):
            parser.error(f"--solvers must include one of: {', '.join(names)}.")
        results[panel] = {
            name: _measure(name, panel, instances, options.precision, options.out / "pieces")
            for name in chosen
        }
        print(*_tables(panel, results[panel]), sep="\n\n")
        print(f"\nMean ± standard error over instances {first} to {instances[-1]}.\n", flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    _plot(results, options.out / "quality.png")
    print(in_one_line(machine("ioh", "scipy", "minionpy", "cma", "modcma", "optuna")))


if __name__ == "__main__":
    main()
