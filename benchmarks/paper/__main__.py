import time
from functools import partial
from pathlib import Path

import jax

from benchmarks.paper import figures, tables
from benchmarks.paper.runner import ALGORITHMS, measure
from benchmarks.store import source_digest, stored
from rdide_jax._cli.experiment import draw_experiment
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import PACKAGE_FOLDER, in_one_line, machine, note
from rdide_jax.problems import NAMES


def main() -> None:
    parser = Parser(prog="benchmarks.paper", description="Rerun the RDIDE paper's comparison.")
    add = parser.add_argument
    add("--dimension", nargs="+", type=whole_number(2), default=[10, 30])
    add("--runs", type=whole_number(1), default=50)
    add("--seed", type=whole_number(0), default=0)
    add("--problems", nargs="+", choices=list(NAMES), default=list(NAMES))
    add("--algorithms", nargs="+", choices=ALGORITHMS, default=ALGORITHMS)
    add("--no-rotation", action="store_true", help="leave out the rotations of F6, F8 and F10")
    add("--csv", type=Path, metavar="FILE", help="also write the figures, as the paper's columns")
    add(
        "--out", type=Path, default=Path("results/paper"), help="for the report and finished pieces"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    began, rotate = time.perf_counter(), not options.no_rotation
    code = source_digest(PACKAGE_FOLDER, Path(__file__).parent)
    settings = f"r{options.runs} s{options.seed} {''.join(options.problems)} {rotate=} {code}"
    pieces = [(d, algorithm) for d in options.dimension for algorithm in options.algorithms]
    results: tables.Runs = {}
    for number, (dimension, algorithm) in enumerate(pieces, start=1):
        note(
            f"[{number}/{len(pieces)}] {time.perf_counter() - began:.0f} s: "
            f"{algorithm}, {dimension}-D"
        )
        experiment = draw_experiment(
            options.problems, dimension, options.runs, options.seed, rotate
        )
        piece = stored(
            options.out / "pieces",
            f"{algorithm} d{dimension} {settings}",
            partial(measure, algorithm, *experiment, 10_000 * dimension),
        )
        for name, runs in zip(options.problems, piece, strict=True):
            results[dimension, name, algorithm] = runs
    results = dict(sorted(results.items(), key=lambda item: (item[0][0], int(item[0][1][1:]))))

    folder = options.out if rotate else options.out / "no-rotation"
    folder.mkdir(exist_ok=True)
    sections = [
        f"# The paper's experiment{'' if rotate else ', without rotations'}",
        f"{options.runs} runs in float64, seed {options.seed}. {in_one_line(machine())}.",
        tables.report(results),
    ]
    if rotate and "RDIDE" in options.algorithms:
        sections.append(tables.beside_independent_reading(results))
    text = "\n\n".join(sections) + "\n"
    (folder / "report.md").write_text(text, encoding="utf-8")
    if options.csv:
        tables.write_csv(options.csv, results)
    figures.draw(results, folder)
    print(text)
    note(f"The report and its pictures are in {folder} ({time.perf_counter() - began:.0f} s).")


if __name__ == "__main__":
    main()
