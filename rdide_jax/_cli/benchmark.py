"""The command that measures a device's throughput."""

import argparse
import importlib.util
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rdide_jax._base.extras import import_extra
from rdide_jax._base.progress import finish_progress, show_progress
from rdide_jax._cli import rates, sweep
from rdide_jax._cli.contenders import CONTENDERS, OBJECTIVES, Case, Entry
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import device_name, in_one_line, machine, note
from rdide_jax._loop.devices import read_devices
from rdide_jax._runners.chunking import device_memory

_GENERATIONS, _REPEATS, _PATIENCE = 100, 3, 2.0
_SWEPT = "limit", "published"
_COMPARED = "extended", "evosax"  # slow to compile, so they run at one size only
_SWEEP_SHARE = 0.5  # of the progress bar
_COLUMNS = "M evaluations/s", "share of limit", "compile, s", "peak, MB"


def main(argv: Sequence[str]) -> int:
    parser = Parser(
        prog="rdide_jax benchmark",
        description="Measure evaluations per second on JAX's first device, with more and more runs "
        "at once, until the rate levels off or memory would run out. It takes about a minute.",
    )
    add = parser.add_argument
    add("--runs", nargs="+", type=whole_number(1), metavar="N", help="in place of the sweep")
    add("--objective", choices=list(OBJECTIVES), default="sphere", help="(sphere)")
    add("--dimension", type=whole_number(1), default=10, metavar="D", help="variables (10)")
    add("--population", type=whole_number(5, 10**7), default=50, metavar="NP", help="(50)")
    add("--precision", choices=["float32", "float64"], default="float32", help="(float32)")
    add(
        "--compare",
        nargs="*",
        choices=_COMPARED,
        help="time these too, at one number of runs; with no names, neither (all installed)",
    )
    add("--format", choices=["table", "json"], default="table", help="(table)")
    add("--plot", type=Path, metavar="FOLDER", help="save throughput.png here")
    return parser.run(_command, argv)


def _command(options: argparse.Namespace) -> None:
    installed = [name for name in _COMPARED if name != "evosax" or importlib.util.find_spec(name)]
    if options.compare is None:
        options.compare = installed
    elif missing := set(options.compare) - set(installed):
        raise ImportError(f"--compare names {missing.pop()}, which is not installed.")
    if options.plot:
        import_extra("matplotlib", "plot")
        options.plot.mkdir(parents=True, exist_ok=True)
    with jax.enable_x64(options.precision == "float64"):
        report = _measure(options, show_progress if sys.stderr.isatty() else lambda _: None)
    if sys.stderr.isatty():
        finish_progress()
    print(json.dumps(report, indent=2) if options.format == "json" else _as_text(report))
    if options.plot:
        _plot(report, options.plot / "throughput.png")


def _measure(options: argparse.Namespace, progress: Callable[[float], None]) -> dict[str, Any]:
    base = Case(
        options.objective, options.dimension, 1, options.population, options.precision, _GENERATIONS
    )
    memory, given = device_memory(read_devices(jax.devices()[:1])), sorted(set(options.runs or []))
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
    compared = list(dict.fromkeys(options.compare))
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
        "machine": machine(*{"evosax"} & set(compared)),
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


def _as_text(report: dict[str, Any]) -> str:
    rows, ending = report["results"], report["sweep_ended"]
    lines = [
        _title(report),
        "",
        rates.as_table(rows, "runs", lambda row: f"{row['runs']:,}", _COLUMNS),
        "",
        "The limit only draws points and evaluates them. Compiling is not in the rates.",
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
