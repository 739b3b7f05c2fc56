"""The command that compares configurations on a suite."""

import argparse
import csv
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from rdide_jax import Comparison, compare, plot_ecdf, problems
from rdide_jax._cli import configs
from rdide_jax._cli.experiment import draw_experiment, keys_for
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import note
from rdide_jax._study.iohanalyzer import check_folder
from rdide_jax._system.extras import import_extra


def main(argv: Sequence[str]) -> int:
    parser = Parser(
        prog="rdide_jax compare",
        description="Run configurations on the same problems and seeds, and test each against the "
        "first.",
    )
    add, known = parser.add_argument, ", ".join(configs.NAMES)
    add("configs", nargs="+", metavar="CONFIG", help=f"{known}; or your own, as module:name")
    add("--suite", choices=["bbob", "paper"], default="bbob", help="(bbob)")
    add("--functions", nargs="+", type=whole_number(1), metavar="N", help="by number (all)")
    add("--dimension", type=whole_number(2), default=10, metavar="D", help="variables (10)")
    add("--runs", type=whole_number(1), default=15, metavar="N", help="each a new instance (15)")
    add("--max-evaluations", "--budget", type=whole_number(1), metavar="N", help="(2,000 D)")
    add("--seed", type=whole_number(0), default=0, help="of instances and runs (0)")
    add("--precision", choices=["float32", "float64"], default="float64", help="(float64)")
    add("--format", choices=list(_WRITERS), default="table", help="csv has each run (table)")
    add("--plot", type=Path, metavar="FILE", help="save the ECDF here, as .pdf, .png or .svg")
    add("--iohanalyzer", type=Path, metavar="FOLDER", help="save files for IOHanalyzer here")
    add("--checkpoint", type=Path, metavar="FOLDER", help="keep finished runs here, to go on")
    return parser.run(_command, argv)


def _command(options: argparse.Namespace) -> None:
    _check_outputs(options)
    budget = options.max_evaluations or 2000 * options.dimension
    with jax.enable_x64(options.precision == "float64"):
        named = {name: configs.by_name(name, options.dimension, budget) for name in options.configs}
        try:
            comparison = compare(
                named,
                _suite(options),
                keys_for(options.seed, 0, options.runs),
                max_evaluations=budget,
                checkpoint=options.checkpoint,
                progress=sys.stderr.isatty(),
            )
        except TypeError as error:  # a mistake in a configuration of the user's own
            raise ValueError(" ".join([str(error), *getattr(error, "__notes__", [])])) from error
    _WRITERS[options.format](comparison)
    if options.iohanalyzer:
        comparison.to_iohanalyzer(options.iohanalyzer)
        note(f"wrote {options.iohanalyzer}")
    if options.plot:
        plot_ecdf(comparison).savefig(options.plot, dpi=200)
        note(f"wrote {options.plot}")


def _check_outputs(options: argparse.Namespace) -> None:
    """Before the runs, so that none is lost."""
    if options.iohanalyzer:
        check_folder(options.iohanalyzer)
    if options.plot:
        import_extra("matplotlib", "plot")
        if options.plot.suffix.lower() not in (".pdf", ".png", ".svg") or options.plot.is_dir():
            raise ValueError(f"--plot must be a .pdf, .png or .svg file, but is {options.plot}.")
        options.plot.parent.mkdir(parents=True, exist_ok=True)


def _suite(options: argparse.Namespace) -> list[Any]:
    count = 24 if options.suite == "bbob" else len(problems.NAMES)
    numbers = list(dict.fromkeys(options.functions or range(1, count + 1)))
    if max(numbers) > count:
        raise ValueError(f"--functions has {max(numbers)}, but {options.suite} has only {count}.")
    dtype = options.precision
    if options.suite == "paper":
        names = [f"F{number}" for number in numbers]
        return draw_experiment(names, options.dimension, options.runs, options.seed, dtype=dtype)[0]
    suite = problems.bbob(options.dimension, keys_for(options.seed, 1, options.runs), dtype=dtype)
    return [suite[number - 1] for number in numbers]


def _write_csv(comparison: Comparison) -> None:
    columns, writer = comparison._columns(), csv.writer(sys.stdout, lineterminator="\n")
    for name in ("config", "problem"):  # a spreadsheet would take some names for formulas
        columns[name] = ["'" * text.startswith(tuple("=+-@\t\r")) + text for text in columns[name]]
    writer.writerows([columns, *zip(*columns.values(), strict=True)])


_WRITERS: dict[str, Callable[[Comparison], None]] = {
    "table": print,
    "markdown": lambda comparison: print(comparison.to_markdown()),
    "latex": lambda comparison: print(comparison.to_latex()),
    "csv": _write_csv,
}
