"""The command that measures a device: its time to solution, and then its throughput."""

import argparse
import importlib.util
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rdide_jax._cli import rates, solving, sweep
from rdide_jax._cli.contenders import CONTENDERS, OBJECTIVES, Case, Entry
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import device_name, in_one_line, machine, note
from rdide_jax._jax.progress import finish_progress, show_progress
from rdide_jax._system.extras import import_extra
from rdide_jax._system.memory import device_memory

_GENERATIONS, _REPEATS, _PATIENCE = 100, 3, 2.0
_SWEPT = "limit", "published"
# With the package that each needs. They are slow to compile, so they run at one size only.
_COMPARED = {"extended": "rdide_jax", "pagmo": "pygmo", "evosax": "evosax"}
_SOLVING_SHARE, _SWEEP_SHARE = 0.6, 0.5  # of the progress bar, and of the rest of it
_COLUMNS = "M evaluations/s", "share of limit", "compile, s", "peak, MB"


def main(argv: Sequence[str]) -> int:
    parser = Parser(
        prog="rdide_jax benchmark",
        description="Measure JAX's first device: how many runs it solves a second, and then its "
        "evaluations per second with more and more runs at once, until the rate levels off or "
        "memory would run out. It takes a minute, or about three with evosax.",
    )
    add = parser.add_argument
    add("--solve", type=whole_number(0), default=256, metavar="N", help="first table's runs (256)")
    add("--runs", nargs="+", type=whole_number(1), metavar="N", help="in place of the sweep")
    add("--objective", choices=list(OBJECTIVES), default="sphere", help="of the sweep (sphere)")
    add("--dimension", type=whole_number(1), default=10, metavar="D", help="of the sweep (10)")
    size = whole_number(5, 10**7)
    add("--population", type=size, default=50, metavar="NP", help="of the sweep (50)")
    add("--precision", choices=["float32", "float64"], default="float32", help="(float32)")
    add(
        "--compare",
        nargs="*",
        choices=list(_COMPARED),
        help="time these too, at one number of runs; with no names, none (all installed)",
    )
    add("--format", choices=["table", "json"], default="table", help="(table)")
    add("--plot", type=Path, metavar="FOLDER", help="save throughput.png here")
    return parser.run(_command, argv)


def _command(options: argparse.Namespace) -> None:
    installed = [name for name, package in _COMPARED.items() if importlib.util.find_spec(package)]
    if options.compare is None:
        options.compare = installed
    elif missing := set(options.compare) - set(installed):
        raise ImportError(f"--compare names {missing.pop()}, which is not installed.")
    if options.plot:
        import_extra("matplotlib", "plot")
        options.plot.mkdir(parents=True, exist_ok=True)
    options.compare = list(dict.fromkeys(options.compare))
    progress = show_progress if sys.stderr.isatty() else lambda _: None
    with jax.enable_x64(options.precision == "float64"):
        # The sweep goes first, since it is the one that may refuse its flags.
        report = _sweep(options, lambda share: progress(share * (1 - _SOLVING_SHARE)))
        report["solving"] = _solve(options)
    if sys.stderr.isatty():
        finish_progress()
    print(json.dumps(report, indent=2) if options.format == "json" else _as_text(report))
    if options.plot:
        _plot(report, options.plot / "throughput.png")


def _solve(options: argparse.Namespace) -> list[rates.Row]:
    task = solving.rastrigin(10)._replace(runs=options.solve, dtype=options.precision)
    names = solving.contenders(options.compare) if task.runs else []
    return solving.measure(task, names, _REPEATS, _PATIENCE)


def _sweep(options: argparse.Namespace, progress: Callable[[float], None]) -> dict[str, Any]:
    base = Case(
        options.objective, options.dimension, 1, options.population, options.precision, _GENERATIONS
    )
    memory, given = device_memory(jax.local_devices()[0]), sorted(set(options.runs or []))
    entries: dict[int, dict[str, Entry]] = {}
    rows: dict[int, list[rates.Row]] = {}
    steps: list[sweep.Step] = []
    ending, remarks = None, []
    while len(steps) < len(given) if given else ending is None:
        done = len(steps)
        progress(_SWEEP_SHARE * done / (len(given) or done + 2))  # a sweep's length is not known
        case = base._replace(runs=given[done] if given else sweep.GROWTH**done)
        entries[case.runs] = {name: _compile(name, case, memory) for name in _SWEPT}
        rows[case.runs] = rates.measure(case, entries[case.runs], _REPEATS, _PATIENCE)
        ours = rows[case.runs][-1]
        rate = ours["evaluations_per_second"]
        steps.append(sweep.Step(case.runs, rate, ours["evaluations"] / rate, ours["peak_bytes"]))
        ending = None if given else sweep.reason_to_stop(steps, memory / 2)

    case = base._replace(runs=sweep.runs_to_compare(steps))
    compared = [name for name in options.compare if name in CONTENDERS]
    progress(_SWEEP_SHARE)
    for done, name in enumerate(compared, start=1):
        try:
            entries[case.runs][name] = _compile(name, case, memory)
        except (ValueError, ImportError) as error:
            remarks.append(f"Left out {name}: {error}")
        progress(_SWEEP_SHARE + (1 - _SWEEP_SHARE) * done / (len(compared) + 1))
    if len(entries[case.runs]) > len(_SWEPT):  # all again, so that the ratios are of one spell
        rows[case.runs] = rates.measure(case, entries[case.runs], _REPEATS, _PATIENCE)
    return {
        "device": device_name(),
        "machine": machine(*(_COMPARED[name] for name in options.compare if name != "extended")),
        "sweep_ended": ending,
        "remarks": remarks,
        "results": [row for group in rows.values() for row in group],
    }


def _compile(name: str, case: Case, memory: int) -> Entry:
    # The compiler can itself run out of memory, so the plainly impossible never reaches it.
    needed = case.runs * case.population * case.dimension * np.dtype(case.dtype).itemsize
    if needed <= memory:
        entry = CONTENDERS[name](case)
        if (needed := entry.peak_bytes or 0) <= memory:
            return entry
    raise ValueError(
        f"{case.runs:,} runs need at least {needed / 1e9:,.1f} GB of memory, and "
        f"{memory / 1e9:,.1f} GB can be counted on. Lower --runs, --population or --dimension."
    )


def _title(report: dict[str, Any]) -> str:
    work = "{dimension}-D {objective}, {population} members, {generations} generations, {dtype}"
    return f"{report['device']}: {work.format(**report['results'][0])}"


def _solving_as_text(report: dict[str, Any]) -> list[str]:
    rows = report["solving"]
    return [
        f"{report['device']}: {rows[0]['problem']} to {solving.TARGET:g}, {rows[0]['dtype']}",
        "",
        rates.as_table(rows, "runs", _runs, solving.COLUMNS),
        "",
        "A run's evaluations count until it reaches the target. Compiling is not in the rates.",
        "",
    ]


def _runs(row: rates.Row) -> str:
    return f"{row['runs']:,}"


def _as_text(report: dict[str, Any]) -> str:
    rows, ending = report["results"], report["sweep_ended"]
    lines = [
        *(_solving_as_text(report) if report["solving"] else []),
        _title(report),
        "",
        rates.as_table(rows, "runs", _runs, _COLUMNS),
        "",
        "The limit only draws points and evaluates them.",
        "Peak memory leaves out the one run that each core of a CPU works on.",
        *([f"The sweep ended because {ending}."] if ending else []),
        *report["remarks"],
        in_one_line(report["machine"]),
    ]
    return "\n".join(lines)


def _plot(report: dict[str, Any], path: Path) -> None:
    figure = import_extra("matplotlib.figure", "plot").Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name in CONTENDERS:
        if own := [row for row in report["results"] if row["contender"] == name]:
            style = {"color": "0.6", "linestyle": "--"} if name == "limit" else {}
            runs, speeds = ([row[key] for row in own] for key in ("runs", "evaluations_per_second"))
            axes.loglog(runs, speeds, marker="o", label=name, **style)
    counts = sorted({row["runs"] for row in report["results"]})
    axes.set_xticks(counts, [f"{count:,}" for count in counts])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="runs at once", ylabel="evaluations per second")
    axes.grid(alpha=0.3)
    figure.suptitle(_title(report), fontsize=11)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=110)
    note(f"wrote {path}")
