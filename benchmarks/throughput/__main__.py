import importlib.util
import itertools
import json
from pathlib import Path

import jax

from benchmarks.throughput.peers import PEERS
from rdide_jax._cli import rates
from rdide_jax._cli.contenders import CONTENDERS, OBJECTIVES, Case
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note

_HEADLINE = (
    ("sphere", 10, 256, 50, "float32"),
    ("sphere", 30, 256, 50, "float32"),
    ("rastrigin", 10, 256, 50, "float32"),
    ("sphere", 10, 1, 50, "float32"),
    ("rastrigin", 10, 256, 50, "float64"),
)
_COLUMNS = "M evaluations/s", "x evosax", "compile, s"


_ALL = CONTENDERS | PEERS


def _measure(case: Case, names: list[str], repeats: int) -> list[rates.Row]:
    with jax.enable_x64(case.dtype == "float64"):
        entries = {}
        for name in names:
            try:
                entries[name] = _ALL[name](case)
            except ImportError as error:
                note(f"skipping {name}: {error}")
        return rates.measure(case, entries, repeats)


def _label(row: rates.Row) -> str:
    return "{dimension}-D {objective}, {runs} x {population}, {dtype}".format(**row)


def _plot(rows: list[rates.Row], title: str, path: Path) -> None:
    from matplotlib import pyplot

    cases = list(dict.fromkeys(map(_label, rows)))
    names = list(dict.fromkeys(row["contender"] for row in rows))
    figure, axes = pyplot.subplots(figsize=(9, 1.5 + 0.75 * len(cases)), layout="constrained")
    for place, name in enumerate(names):
        own = [row for row in rows if row["contender"] == name]
        positions = [cases.index(_label(row)) + place / (len(names) + 1) for row in own]
        speeds = [row["evaluations_per_second"] for row in own]
        colour = "0.75" if name == "limit" else f"C{place - 1 if 'limit' in names else place}"
        axes.barh(positions, speeds, 1 / (len(names) + 1), align="edge", label=name, color=colour)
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
    add("--generations", type=whole_number(2), default=100)
    add("--repeats", type=whole_number(1), default=3)
    add("--contenders", nargs="+", choices=list(_ALL))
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
        rows += _measure(case, options.contenders or list(_ALL), options.repeats)

    description = machine("evosax", "mutax", "scipy", "pygmo")
    print(rates.as_table(rows, "case (runs x NP)", _label, _COLUMNS))
    print(f"\n{options.generations} generations. {in_one_line(description)}")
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
