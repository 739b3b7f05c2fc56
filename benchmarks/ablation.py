"""extended() without one of its parts at a time, on the scoreboard's suites.

All rows get the same instances and seeds. `benchmarks.parts` has the parts for special problems.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.quality import ours
from benchmarks.scoreboard import suites
from rdide_jax._batch.threads import core_count
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table


def main() -> None:
    parser = Parser(prog="benchmarks.ablation", description=__doc__)
    add = parser.add_argument
    add("--suites", nargs="+", choices=list(suites.SUITES), default=["bbob-10"], help="(bbob-10)")
    add("--rows", nargs="+", choices=ours.ABLATIONS, default=list(ours.ABLATIONS), help="(all)")
    add("--first-seed", type=whole_number(1), default=701, help="tune below 500")
    add("--processes", type=whole_number(1), default=core_count())
    options = parser.parse_args()
    rows, header = [], []
    for name in options.rows:
        measure = partial(suites.measure, options.first_seed, name)
        with ProcessPoolExecutor(options.processes, max_tasks_per_child=1) as pool:
            figures = {key: own[key] for own in pool.map(measure, options.suites) for key in own}
        header = [key.partition(": ")[2 if len(options.suites) == 1 else 0] for key in figures]
        rows.append([name, *map(str, figures.values())])
        note(" ".join(rows[-1]))
    print(table(["", *header], rows), end="\n\n")
    print(in_one_line(machine("bbobax")))


if __name__ == "__main__":
    main()
