from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot
from rdide_jax._algorithm.schedule import DEFAULT_SCHEDULE

import rdide_jax
from benchmarks.quality import ours
from benchmarks.quality.meter import FUNCTIONS, TARGETS, Meter
from benchmarks.quality.rivals import PLAN_BY_BUDGET, RIVALS
from benchmarks.report import PACKAGE_FOLDER, in_one_line, machine, note, table
from benchmarks.store import source_digest, stored
from rdide_jax._cli.parser import Parser, whole_number

_FIRST_INSTANCE = 101  # extended() was tuned on instances 1 to 8


def _without_epochs(kind: str) -> rdide_jax.Config:
    return rdide_jax.extended(schedule=[name for name in DEFAULT_SCHEDULE if name != kind])


def _altered(**settings: float) -> rdide_jax.Config:
    config = rdide_jax.extended()
    return replace(config, extension=replace(config.extension, **settings))


_OURS = {"extended": rdide_jax.extended(), "published": rdide_jax.published()}
_ABLATIONS = {
    "extended": rdide_jax.extended(),
    **{f"no {kind} epochs": _without_epochs(kind) for kind in dict.fromkeys(DEFAULT_SCHEDULE)},
    "only differential epochs": rdide_jax.extended(schedule=["differential"]),
    "replicators frozen": rdide_jax.extended(learning_rate=0),
    "no archive": _altered(archive_share=0.0),
    "no giving up": _altered(give_up=0.0),
}


def _solve(name: str, instance: int, dimension: int, budget: int) -> list[list[int]]:
    meters = [Meter(function, instance, dimension, budget) for function in FUNCTIONS]
    if name in RIVALS:
        for meter in meters:
            RIVALS[name](meter)
    else:
        ours.solve((_OURS | _ABLATIONS)[name], meters)
    return [meter.hits for meter in meters]


def _hits(name: str, instances: range, dimension: int, budget: int, folder: Path) -> np.ndarray:
    """When each target was reached, or inf, with axes (instance, function, target)."""
    code = "" if name in RIVALS else f" {source_digest(PACKAGE_FOLDER)}"
    hits = np.full((len(instances), len(FUNCTIONS), len(TARGETS)), np.inf)
    for row, instance in zip(hits, instances, strict=True):
        piece = f"{name} d{dimension} i{instance} b{budget}{code}"
        note(piece)
        found = stored(folder, piece, partial(_solve, name, instance, dimension, budget))
        for cells, times in zip(row, found, strict=True):
            cells[: len(times)] = times
    return hits


def _share(hits: np.ndarray, budget: int) -> str:
    shares = (hits <= budget).mean(axis=(1, 2))
    if len(shares) == 1:
        return f"{shares[0]:.3f}"
    return f"{shares.mean():.3f} ± {shares.std(ddof=1) / np.sqrt(len(shares)):.3f}"


def main() -> None:
    parser = Parser(prog="benchmarks.quality", description="The share of BBOB's targets reached.")
    add = parser.add_argument
    add("--dimension", nargs="+", type=whole_number(2), help="(10 20)")
    add("--instances", type=whole_number(1), help="how many (5)")
    add("--short", action="store_true", help="10-D, one instance, and only 1e3 D evaluations")
    add("--ablation", action="store_true", help="extended() without each of its parts, in 10-D")
    add(
        "--out", type=Path, default=Path("results/quality"), help="for the plot and finished pieces"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    dimensions = options.dimension or ([10] if options.short or options.ablation else [10, 20])
    count = options.instances or (1 if options.short else 5)
    instances = range(_FIRST_INSTANCE, _FIRST_INSTANCE + count)
    budgets = [1_000] if options.short else [1_000, 10_000]
    names = list(_ABLATIONS) if options.ablation else [*_OURS, *RIVALS]

    figure, panels = pyplot.subplots(
        1,
        len(dimensions),
        figsize=(1.5 + 4.5 * len(dimensions), 4),
        layout="constrained",
        squeeze=False,
    )
    shares: dict[str, list[str]] = {name: [] for name in names}
    by_function = []
    for panel, dimension in zip(panels[0], dimensions, strict=True):
        final = {}
        for colour, name in enumerate(names):
            for budget in budgets:
                told = budget if name in PLAN_BY_BUDGET else budgets[-1]
                hits = _hits(name, instances, dimension, told * dimension, options.out / "pieces")
                shares[name].append(_share(hits, budget * dimension))
                if told < budgets[-1]:
                    panel.plot(told, np.isfinite(hits).mean(), "o", color=f"C{colour}")
            grid = np.geomspace(10, budgets[-1], 200)
            curve = [(hits <= spent * dimension).mean() for spent in grid]
            panel.plot(
                grid, curve, color=f"C{colour}", label=name, linewidth=1.3 if colour else 2.5
            )
            final[name] = np.isfinite(hits).mean(axis=(0, 2))
        panel.set(xscale="log", ylim=(0, 1), title=f"BBOB, {dimension}-D")
        panel.set(xlabel="evaluations / D", ylabel="share of targets reached")
        panel.grid(alpha=0.3)
        rows = [
            [f"f{function}", *(f"{final[name][index]:.2f}" for name in names)]
            for index, function in enumerate(FUNCTIONS)
        ]
        by_function.append(table([f"{dimension}-D, full budget", *names], rows))
    panels[0, 0].legend(fontsize="small", title="dots: told that budget", title_fontsize="small")
    figure.savefig(options.out / ("ablation.png" if options.ablation else "quality.png"), dpi=90)

    header = [f"{dimension}-D, {budget:,} D" for dimension in dimensions for budget in budgets]
    print(*by_function, table(["", *header], ([name, *shares[name]] for name in names)), sep="\n\n")
    print(f"\nMean ± standard error over instances {instances[0]} to {instances[-1]}.")
    print(in_one_line(machine("ioh", "scipy", "minionpy", "cma")))


if __name__ == "__main__":
    main()
