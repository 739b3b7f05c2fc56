"""extended() on 10-D BBOB, without one of its parts at a time. All rows get the same instances."""

import jax

import rdide_jax
from benchmarks.quality import ours
from benchmarks.scoreboard.figures import Figure
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

_DIMENSION, _BUDGETS = 10, (100, 1000, 10_000)


def main() -> None:
    parser = Parser(prog="benchmarks.ablation", description=__doc__)
    parser.add_argument("--instances", type=whole_number(2), default=25)
    parser.add_argument("--first-seed", type=whole_number(0), default=101, help="tune below it")
    options, rows = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    seeds = range(options.first_seed, options.first_seed + options.instances)
    problems = rdide_jax.problems.bbob(_DIMENSION, seeds)
    for name, config in ours.ABLATIONS.items():
        with ours.as_the_default(config):
            found = rdide_jax.compare({name: config}, problems, seeds, progress=False)
        shares = ((found.evaluations[0] <= n * _DIMENSION).mean(axis=2) for n in _BUDGETS)
        rows.append([name, *(str(Figure.of(own)) for own in shares)])
        note(" ".join(rows[-1]))
    print(table(["share of the targets", *(f"{budget:,} D" for budget in _BUDGETS)], rows))
    print(f"\n{in_one_line(machine('bbobax'))}")


if __name__ == "__main__":
    main()
