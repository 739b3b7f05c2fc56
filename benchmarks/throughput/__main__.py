import importlib.util
import itertools
import json
from pathlib import Path
from typing import Any

import jax

from benchmarks.report import in_one_line, machine, note, table
from benchmarks.throughput.contenders import CONTENDERS, OBJECTIVES, Case
from benchmarks.timing import time_in_turns
from rdide_jax._cli.parser import Parser, whole_number

_HEADLINE = (
    ("sphere", 10, 256, 50, "float32"),
    ("sphere", 30, 256, 50, "float32"),
    ("rastrigin", 10, 256, 50, "float32"),
    ("sphere", 10, 1, 50, "float32"),
    ("rastrigin", 10, 256, 50, "float64"),
)


def _measure(case: Case, names: list[str], repeats: int) -> list[dict[str, Any]]:
    with jax.enable_x64(case.dtype == "float64"):
        entries = {}
        for name in names:
            try:
                entries[name] = CONTENDERS[name](case)
            except ImportError as error:
                note(f"skipping {name}: {error}")
        timings = time_in_turns({name: entry.work for name, entry in entries.items()}, repeats)
    rates = {name: timing.outcome / timing.seconds for name, timing in timings.items()}
    return [
        case._asdict()
        | {
            "contender": name,
            "evaluations_per_second": rates[name],
            "evaluations_per_cpu_second": timings[name].outcome / timings[name].cpu_seconds,
            "times_evosax": rates[name] / rates["evosax"] if "evosax" in rates else None,
            "compile_seconds": entry.compile_seconds,
            "peak_bytes": entry.peak_bytes,
            "kernels": entry.kernels,
        }
        for name, entry in entries.items()
    ]


def _label(row: dict[str, Any]) -> str:
    return "{dimension}-D {objective}, {runs} x {population}, {dtype}".format(**row)


def _table(rows: list[dict[str, Any]]) -> str:
    columns = {
        "M evaluations/s": ("evaluations_per_second", 1e-6, ".2f"),
        "x evosax": ("times_evosax", 1, ".1f"),
        "M per CPU second": ("evaluations_per_cpu_second", 1e-6, ".2f"),
        "compile, s": ("compile_seconds", 1, ".1f"),
        "peak, MB": ("peak_bytes", 1e-6, ".2f"),
        "kernels": ("kernels", 1, "d"),
    }
    return table(
        ["case (runs x NP)", "contender", *columns],
        (
            [_label(row), row["contender"]]
            + [
                "" if row[key] is None else f"{row[key] * unit:{form}}"
                for key, unit, form in columns.values()
            ]
            for row in rows
        ),
    )


def _plot(rows: list[dict[str, Any]], title: str, path: Path) -> None:
    from matplotlib import pyplot

    cases = list(dict.fromkeys(map(_label, rows)))
    names = list(dict.fromkeys(row["contender"] for row in rows))
    figure, axes = pyplot.subplots(figsize=(9, 1.5 + 0.75 * len(cases)), layout="constrained")
    for place, name in enumerate(names):
        own = [row for row in rows if row["contender"] == name]
        positions = [cases.index(_label(row)) + place / (len(names) + 1) for row in own]
        rates = [row["evaluations_per_second"] for row in own]
        colour = "0.75" if name == "limit" else f"C{place - 1 if 'limit' in names else place}"
        axes.barh(positions, rates, 1 / (len(names) + 1), align="edge", label=name, color=colour)
    axes.set_yticks([index + 0.45 for index in range(len(cases))], cases)
    axes.set(xscale="log", xlabel="evaluations per second", title=title)
    axes.invert_yaxis()
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = Parser(
        prog="benchmarks.throughput",
        description="Five headline cases; or, with any of the first five flags, all combinations.",
    )
    add = parser.add_argument
    add("--objective", nargs="+", choices=list(OBJECTIVES))
    add("--dimension", nargs="+", type=whole_number(1))
    add("--runs", nargs="+", type=whole_number(1))
    add("--population", nargs="+", type=whole_number(5))
    add("--dtype", nargs="+", choices=["float32", "float64"])
    add("--generations", type=whole_number(2), default=300)
    add("--repeats", type=whole_number(1), default=3)
    add("--contenders", nargs="+", choices=list(CONTENDERS), default=list(CONTENDERS))
    add("--out", type=Path, default=Path("results/throughput"), help="for the JSON and the plot")
    options = parser.parse_args()
    sweep = [getattr(options, field) for field in Case._fields[:-1]]
    cases = _HEADLINE
    if any(sweep):
        cases = itertools.product(
            *(given or [usual] for given, usual in zip(sweep, _HEADLINE[0], strict=True))
        )
    rows = []
    for settings in cases:
        case = Case(*settings, options.generations)
        note(_label(case._asdict()))
        rows += _measure(case, options.contenders, options.repeats)

    description = machine("evosax", "mutax", "scipy", "pygmo")
    print(f"{_table(rows)}\n\n{options.generations} generations. {in_one_line(description)}")
    options.out.mkdir(parents=True, exist_ok=True)
    record = json.dumps({"machine": description, "results": rows}, indent=2)
    (options.out / "throughput.json").write_text(record)
    if importlib.util.find_spec("matplotlib"):
        title = f"{description['device']} ({description['processor']}), JAX {description['jax']}"
        _plot(rows, title, options.out / "throughput.png")
    else:
        note("skipping the plot: matplotlib is missing")


if __name__ == "__main__":
    main()
