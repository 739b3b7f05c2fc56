"""extended() without one of its parts at a time, on the scoreboard's suites.

All rows get the same instances and seeds. BBOB has more of them than on the scoreboard.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.quality import ours
from benchmarks.scoreboard import suites
from rdide_jax._batch.threads import core_count
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

# The suites of each table after the first. Tuning is left out, since `costly()` has no such parts.
_TABLES = [
    ["bbob-20"],
    ["rough", "constrained", "mixed-integer", "fits", "noisy"],
    ["drop-in", "fronts", "network"],
]


def main() -> None:
    parser = Parser(prog="benchmarks.ablation", description=__doc__)
    add = parser.add_argument
    add("--instances", type=whole_number(2), default=70, help="of BBOB in 10-D (70)")
    add("--suites", nargs="+", choices=list(suites.SUITES), help="in place of the later tables")
    add("--rows", nargs="+", choices=ours.ABLATIONS, help="of the later tables (all)")
    add("--first-seed", type=whole_number(1), default=701, help="tune below 500")
    add("--processes", type=whole_number(1), default=core_count())
    options = parser.parse_args()
    bbob = [partial(suites.bbob, 10, options.instances)]
    later = [options.suites] if options.suites else _TABLES
    for group, names in [(bbob, None), *((group, options.rows) for group in later)]:
        rows, header = [], []
        for name in names or ours.ABLATIONS:
            measure = partial(suites.measure, options.first_seed, name)
            with ProcessPoolExecutor(options.processes, max_tasks_per_child=1) as pool:
                figures = {key: own[key] for own in pool.map(measure, group) for key in own}
            header = [_short(key, len(group)) for key in figures]
            rows.append([name, *map(str, figures.values())])
            note(" ".join(rows[-1]))
        print(table(["", *header], rows), end="\n\n", flush=True)
    print(in_one_line(machine("bbobax")))


def _short(name: str, suite_count: int) -> str:
    """What tells a figure from the others in its table."""
    suite, _, measure = name.partition(": ")
    return measure if suite_count == 1 else suite


if __name__ == "__main__":
    main()
