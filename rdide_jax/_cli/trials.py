"""The command that runs one configuration on the paper's problems."""

import argparse
import csv
import json
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rdide_jax._algorithms.extended.algorithm import extended
from rdide_jax._algorithms.rdide.variants import published
from rdide_jax._api.many import run_many
from rdide_jax._cli.experiment import (
    SUCCESS_THRESHOLD,
    as_in_the_paper,
    draw_experiment,
    statistics,
)
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._plots import plot_convergence, plot_crossover_rates
from rdide_jax._run.result import Result
from rdide_jax._system.extras import import_extra
from rdide_jax.problems import NAMES

_CONFIGS: dict[str, Callable[[], Any]] = {"published": published, "extended": extended}
_PLOTTED_ROWS = 500


def main(argv: Sequence[str]) -> int:
    return _parser().run(_command, argv)


def _command(options: argparse.Namespace) -> None:
    if options.plot:
        import_extra("matplotlib", "plot")
        options.plot.mkdir(parents=True, exist_ok=True)
    with jax.enable_x64(options.precision == "float64"):
        report, result = _measure(options)
    _WRITERS[options.format](report)
    if options.plot:
        _save_plots(result, options)


def _parser() -> Parser:
    parser = Parser(
        prog="rdide_jax",
        description="Run RDIDE on the ten problems of its paper.",
        epilog="Other commands, each with its own --help: compare runs a study, paper makes the "
        "paper's tables, and benchmark measures the speed of a device.",
    )
    add = parser.add_argument
    add(
        "--problems",
        nargs="+",
        action="extend",
        type=_names,
        metavar="NAME",
        help="F1 to F10 (all)",
    )
    add("--dimension", type=whole_number(1), default=10, metavar="D", help="variables (10)")
    add("--runs", type=whole_number(1), default=50, metavar="N", help="for each problem (50)")
    add(
        "--max-evaluations",
        "--budget",
        type=whole_number(1),
        metavar="N",
        help="for each run (10,000 D)",
    )
    add("--seed", type=whole_number(0), default=0, help="of instances and runs (0)")
    add("--precision", choices=["float32", "float64"], default="float32", help="(float32)")
    add("--config", choices=list(_CONFIGS), default="published", help="(published)")
    add("--format", choices=list(_WRITERS), default="table", help="(table)")
    add("--plot", type=Path, metavar="FOLDER", help="save crossover and convergence plots here")
    return parser


def _names(text: str) -> list[str]:
    names = text.upper().split(",")
    if not set(names) <= set(NAMES):
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(NAMES)}")
    return names


def _chosen(options: argparse.Namespace) -> list[str]:
    return list(dict.fromkeys(name for names in options.problems or [NAMES] for name in names))


def _measure(options: argparse.Namespace) -> tuple[dict[str, Any], Result]:
    names, config = _chosen(options), _CONFIGS[options.config]()
    problems, keys = draw_experiment(names, options.dimension, options.runs, options.seed)
    budget = options.max_evaluations or 10_000 * options.dimension
    stride = max(budget // (config.size_for(options.dimension) * _PLOTTED_ROWS), 1)
    launch = partial(
        run_many,
        list(map(as_in_the_paper, problems)) if options.config == "published" else problems,
        keys,
        config=config,
        max_evaluations=budget,
        history=stride if options.plot else False,
        progress=sys.stderr.isatty(),
    )
    # The same runs twice: to the threshold, which also compiles, then to the budget, timed.
    to_success = launch(target=SUCCESS_THRESHOLD)
    began = time.perf_counter()
    result = launch(target=-np.inf)
    seconds = time.perf_counter() - began
    rows = [
        {"dimension": options.dimension, "function": name, "config": options.config}
        | statistics(errors, evaluations)
        for name, errors, evaluations in zip(names, result.fun, to_success.nfev, strict=True)
    ]
    report = {
        "problems": rows,
        "runs": options.runs,
        "max_evaluations": budget,
        "seed": options.seed,
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "dtype": str(result.fun.dtype),
        "evaluations_per_second": round(np.sum(result.nfev, dtype=np.int64) / seconds),
    }
    return report, result


def _write_table(report: dict[str, Any]) -> None:
    first = report["problems"][0]
    print(
        f"RDIDE ({first['config']}), D = {first['dimension']}, {report['runs']:,} runs of up to "
        f"{report['max_evaluations']:,} evaluations. Success: error <= {SUCCESS_THRESHOLD:g}.\n"
    )
    line = "{:<24}{:>8}{:>12}{:>12}{:>24}".format
    print(line("problem", "success", "mean error", "deviation", "evaluations to success"))
    for row in report["problems"]:
        formats = {"success_rate": ".0%", "mean_error": ".2e", "std_error": ".2e"}
        formats["mean_evaluations"] = ","
        cells = (
            "-" if row[key] is None else format(row[key], form) for key, form in formats.items()
        )
        print(line(f"{row['function']:<4}{NAMES[row['function']]}", *cells))
    print(f"\n{_speed(report)}")


def _write_csv(report: dict[str, Any]) -> None:
    writer = csv.DictWriter(sys.stdout, list(report["problems"][0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(report["problems"])
    print(_speed(report), file=sys.stderr)


def _speed(report: dict[str, Any]) -> str:
    return (
        f"device: {report['device']}   dtype: {report['dtype']}   "
        f"evaluations per second: {report['evaluations_per_second']:,} (compile time apart)"
    )


_WRITERS: dict[str, Callable[[dict[str, Any]], None]] = {
    "table": _write_table,
    "csv": _write_csv,
    "json": lambda report: print(json.dumps(report, indent=2)),
}


def _save_plots(result: Result, options: argparse.Namespace) -> None:
    titles = [f"{name} {NAMES[name]}" for name in _chosen(options)]
    figures = {
        "crossover_rates.png": plot_crossover_rates(result, titles=titles),
        "convergence.png": plot_convergence(result, minimum=0, titles=titles),
    }
    for name, figure in figures.items():
        figure.savefig(options.plot / name, dpi=110)
        print(f"wrote {options.plot / name}", file=sys.stderr)
