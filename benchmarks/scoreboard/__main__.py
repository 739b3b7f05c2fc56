"""Measure the headline figures, and fail if one has fallen below its baseline beyond the noise.

Choose defaults with --seeds choose. Keep the other seeds for reporting, so that they stay unseen.
"""

import json
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.quality import ours
from benchmarks.scoreboard import suites
from benchmarks.scoreboard.figures import BASELINE, Figure, verdict
from benchmarks.scoreboard.suites import SUITES
from rdide_jax._batch.threads import core_count
from rdide_jax._cli.parser import Parser
from rdide_jax._cli.report import in_one_line, machine, table

_FIRST_SEEDS = {"choose": 1, "report": 501}


def main() -> int:
    parser = Parser(prog="scripts/scoreboard", description=__doc__)
    add = parser.add_argument
    add("--seeds", choices=list(_FIRST_SEEDS), default="report", help="(report)")
    add("--suites", nargs="+", choices=list(SUITES), default=list(SUITES), help="(all)")
    add("--without", choices=ours.SEARCHES, help="leave this search out of extended()")
    add("--store", action="store_true", help="make the figures the new baseline")
    options, began = parser.parse_args(), time.perf_counter()
    if options.store and options.without:
        parser.error("A baseline is of the defaults, so --store does not go with --without.")
    ablation = f"no {options.without}" if options.without else "extended"
    measure = partial(suites.measure, _FIRST_SEEDS[options.seeds], ablation)
    chosen, found = [name for name in SUITES if name in options.suites], {}
    others = [name for name in chosen if name != "speed"]
    with ProcessPoolExecutor(core_count(), max_tasks_per_child=1) as pool:  # never a fork
        found = dict(zip(others, pool.map(measure, others), strict=True))
    if "speed" in chosen:  # with nothing beside it
        found["speed"] = measure("speed")
    figures = {name: figure for own in found.values() for name, figure in own.items()}
    figures = dict(sorted(figures.items(), key=lambda item: item[0].partition(":")[0].lower()))

    stored = json.loads(BASELINE.read_text()) if BASELINE.exists() else {}
    baseline = {name: Figure(*own) for name, own in stored.get(options.seeds, {}).items()}
    rows = [
        [name, now.better, now, old or "", verdict(now, old)]
        for name, now in figures.items()
        for old in [baseline.get(name)]
    ]
    print(table(["figure", "better is", "now", "baseline", ""], rows))
    print(
        f"\n{in_one_line(machine('bbobax', 'ioh', 'pygmo'))}; {time.perf_counter() - began:.0f} s"
    )
    if options.store:
        stored[options.seeds] = baseline | figures
        BASELINE.write_text(json.dumps(stored, indent=1) + "\n")
    return int(not options.store and any(row[-1] == "FELL" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
