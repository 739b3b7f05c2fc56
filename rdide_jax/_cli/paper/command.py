"""The command that makes the paper's tables and figure."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from rdide_jax import compare, plot_crossover_rates, plot_ecdf, run_many
from rdide_jax._cli.configs import OF_THE_PAPER
from rdide_jax._cli.experiment import as_in_the_paper, draw_experiment
from rdide_jax._cli.paper import tables
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note
from rdide_jax._system.extras import import_extra
from rdide_jax.problems import NAMES

_PLOTTED_ROWS = 200


def main(argv: Sequence[str]) -> int:
    parser = Parser(
        prog="rdide_jax paper",
        description="Run the RDIDE paper's comparison again, in float64. It prints the tables, "
        "and writes them with the figures to a folder. It needs the plot extra.",
    )
    add, algorithms = parser.add_argument, list(OF_THE_PAPER)
    add("--dimension", nargs="+", type=whole_number(2), default=[10, 30], help="(10 30)")
    add("--runs", type=whole_number(1), default=50, metavar="N", help="(50)")
    add("--seed", type=whole_number(0), default=0, help="of instances and runs (0)")
    add("--problems", nargs="+", choices=list(NAMES), default=list(NAMES), help="(all)")
    add("--algorithms", nargs="+", choices=algorithms, default=algorithms, help="beside RDIDE")
    add("--no-rotation", action="store_true", help="leave out the rotations of F6, F8 and F10")
    add("--out", type=Path, default=Path("results/paper"), metavar="FOLDER", help="(results/paper)")
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep finished runs here, to go on")
    return parser.run(_command, argv)


def _command(options: argparse.Namespace) -> None:
    import_extra("matplotlib", "plot")
    options.out.mkdir(parents=True, exist_ok=True)
    names, rotate = [name for name in NAMES if name in options.problems], not options.no_rotation
    configs = {name: OF_THE_PAPER[name]() for name in ["RDIDE", *options.algorithms]}
    problems: dict[str, Any] = {}
    histories: list[Any] = []
    with jax.enable_x64(True):
        for size in dict.fromkeys(options.dimension):
            drawn, keys = draw_experiment(names, size, options.runs, options.seed, rotate=rotate)
            own = list(map(as_in_the_paper, drawn))
            problems |= {f"{size}-D {name}": one for name, one in zip(names, own, strict=True)}
            # The paper's figure goes on to the end of the budget.
            stride = 10_000 * size // configs["RDIDE"].population_size // _PLOTTED_ROWS
            histories.append(run_many(own, keys, history=stride).history)
        shared: Any = {"checkpoint": options.checkpoint, "progress": sys.stderr.isatty()}
        comparison = compare(configs, problems, keys, **shared)
    sections = [
        f"# The paper's experiment{'' if rotate else ', without rotations'}",
        f"{options.runs} runs in float64, seed {options.seed}. {in_one_line(machine())}.",
        tables.report(comparison, with_the_reading=rotate),
    ]
    print(text := "\n\n".join(sections))
    (options.out / "report.md").write_text(text + "\n", encoding="utf-8")
    tables.write_csv(options.out / "results.csv", comparison)
    figure = plot_crossover_rates(tuple(histories), titles=list(problems))  # type: ignore[arg-type]
    figure.savefig(options.out / "crossover_rates.png", dpi=80)
    plot_ecdf(comparison).savefig(options.out / "ecdf.png", dpi=130)
    note(f"The report, its table as CSV, and its figures are in {options.out}.")
