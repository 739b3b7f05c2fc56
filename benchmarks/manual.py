"""Write the manual's tables from the benchmarks' stored results, after measuring the named ones.

In a page, the line `<!-- stored: NAME N -->` stands above the N-th table of `stored/NAME.md`. That
file is what the benchmark printed. The peers do not change with our code, so where a benchmark can
leave them out, their stored rows stay, unless --peers is given.
"""

import json
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.scoreboard.figures import BASELINE, Figure
from rdide_jax._cli.parser import Parser
from rdide_jax._cli.report import table

ROOT = Path(__file__).parents[1]
STORED = ROOT / "benchmarks" / "stored"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TABLE = re.compile(r"(?:^\|.*\|\n)+", re.MULTILINE)
MARKED = re.compile(rf"(^<!-- stored: (\S+) ?(\d*) -->\n)({TABLE.pattern})?", re.MULTILINE)
Table = list[list[str]]  # the first row is the header


class Source(NamedTuple):
    command: str  # of a module. DATA stands for the folder that is given with --data
    only_ours: str = ""  # the flags that leave out the peers


_TUNERS = "--solvers costly RDIDESampler extended"
_FITS = "benchmarks.fits DATA/nist --runs 5 --budget 1000"
SOURCES = {
    "bbob": Source("benchmarks.quality"),
    "ablation": Source("benchmarks.ablation"),
    "parts": Source("benchmarks.parts --nist DATA/nist"),
    "rivals": Source("benchmarks.rivals"),
    "trajectories": Source("benchmarks.trajectories", "--solvers extended 'with hopping'"),
    "penalties": Source("benchmarks.penalties --runs 3", "--solvers extended"),
    "lcbench": Source("benchmarks.tuning lcbench --model DATA/lcbench/model.onnx", _TUNERS),
    "hpobench": Source("benchmarks.tuning tables", _TUNERS),
    "short-bbob": Source("benchmarks.tuning bbob --runs 1", _TUNERS),
    "long-study": Source("benchmarks.adapters optuna"),
    "drop-in": Source("benchmarks.adapters scipy --instances 6"),
    "fronts": Source("benchmarks.fronts quality", "--solvers extended"),
    "solver-fronts": Source("benchmarks.fronts solver"),
    "optuna-fronts": Source("benchmarks.fronts optuna --runs 2"),
    "biobj": Source("benchmarks.rival_fronts biobj --instances 2"),
    "binary-fronts": Source("benchmarks.rival_fronts binary"),
    "misleading": Source("benchmarks.misleading"),
    "networks": Source("benchmarks.networks", "--only ours"),
    "constraints": Source(
        "benchmarks.constraints --runs 5 --budget 100000", "--solvers extended published"
    ),
    "fits": Source(_FITS),
    "fits-jitter": Source(f"{_FITS} --jitter 1e-6 --solvers residuals"),
    "noise": Source("benchmarks.noise --runs 15"),
    "paper": Source("rdide_jax paper"),
    "no-rotation": Source("rdide_jax paper --no-rotation --problems F6 F8 F10 --out results/flat"),
    "classic": Source("benchmarks.classic"),
    "device": Source("rdide_jax benchmark"),
    "study": Source("benchmarks.study"),
    "solving": Source("benchmarks.solving"),
    "many-fits": Source("benchmarks.many_fits --repeats 1"),
    "own-parts": Source("benchmarks.own_parts"),
    "objectives": Source("benchmarks.objectives"),
    "first-result": Source("benchmarks.first_result --repeats 2"),
    "any-device": Source("benchmarks.device"),
    # This one needs the Python that `scripts/check-cuda` installs, and JAX_PLATFORMS=cpu.
    "gpu-counts": Source("benchmarks.gpu_counts --cases base one-run study"),
    "scale": Source("benchmarks.scale"),
    "plain-python": Source("benchmarks.plain_python"),
}


def tables_in(text: str) -> list[Table]:
    def rows(block: str) -> Iterator[list[str]]:
        for line in block.splitlines():
            if set(line) - set("|- "):
                yield [cell.strip() for cell in line[1:-1].split("|")]

    return [list(rows(block)) for block in TABLE.findall(text)]


def stored(name: str) -> list[Table]:
    return tables_in((STORED / f"{name}.md").read_text(encoding="utf-8"))


def store(name: str, output: str, keeps_rows: bool) -> None:
    """If it `keeps_rows`, stored ones that the output lacks stay in their places."""

    def label(row: list[str]) -> tuple[str, ...]:
        return row[0], *(cell for cell in row[1:2] if cell[:1].isalpha())

    if keeps_rows:
        (old,), (new,) = stored(name), tables_in(output)
        if old[0] != new[0]:
            raise ValueError(f"The columns of {name} have changed, so measure it with --peers.")
        rows = {label(row): row for row in old[1:] + new[1:]}
        output = TABLE.sub(lambda _: table(new[0], rows.values()) + "\n", output)
    (STORED / f"{name}.md").write_text(output, encoding="utf-8")


def _headlines() -> Table:
    def row(task: str, measure: str, rows: Table, own: str, column: str, form: str) -> list[str]:
        """Of the rows, one is ours, and the others are peers unless `_OURS` has them."""
        place = rows[0].index(column)
        found = {
            next(cell for cell in cells if cell[:1].isalpha()): float(
                re.findall(r"[\d.]+", number)[0]
            )
            for cells in rows[1:]
            for number in [cells[place].replace(",", "")]
        }
        pick = max if measure in ("targets reached", "runs solved a second") else min
        peer = pick((name for name in found if not name.startswith(_OURS)), key=found.__getitem__)
        best = pick(found[own], found[peer])
        ours, theirs = (
            ("**{}**" if found[name] == best else "{}").format(form.format(found[name]))
            for name in (own, peer)
        )
        return [task, measure, ours, f"{theirs} ({peer})"]

    (header, *fronts), (lcbench,) = stored("fronts")[0], stored("lcbench")
    long_fronts = [header, *(cells for cells in fronts if cells[0] == "20,000")]
    bbob = next(rows for rows in stored("bbob") if rows[0][0] == "10-D bbob")
    (networks,), (trajectories,), (device, _) = map(stored, ("networks", "trajectories", "device"))
    rows = [
        (
            "256 runs of 10-D Rastrigin on two CPU cores",
            "runs solved a second",
            device,
            "published",
            "runs solved/s",
            "{:,.0f}",
        ),
        ("BBOB, 100,000 evaluations", "targets reached", bbob, "extended", "10,000 D", "{:.0%}"),
        (
            "Tuning a network, 25 trials",
            "distance from the best setting",
            lcbench,
            "costly",
            "25",
            "{:.0f}%",
        ),
        ("Evolving 1,210 weights", "final loss", networks, "extended", "digits", "{:.2f}"),
        (
            "Several objectives that we tuned on, 20,000 evaluations",
            "volume missing from the front",
            long_fronts,
            "extended",
            "mean",
            "{:.0f}%",
        ),
        (
            "Several objectives whose variables interact, 5,000 evaluations",
            "volume missing from the front",
            stored("biobj")[0],
            "extended",
            "all",
            "{:.1f}%",
        ),
        (
            "Deceptive space trajectories",
            "gap to the best known value",
            trajectories,
            "extended",
            "all",
            "{:.0f}%",
        ),
    ]
    return [
        ["Task", "Measure", "rdide_jax", "The best peer that we ran"],
        *(row(*own) for own in rows),
    ]


def _baseline() -> Table:
    figures = {
        name: Figure(*own) for name, own in json.loads(BASELINE.read_text())["report"].items()
    }
    rows = [[name, own.better, str(own)] for name, own in figures.items()]
    return [["figure", "better is", "baseline"], *rows]


_OURS = "extended", "published", "costly", "RDIDE", "with hopping"
_DERIVED = {"headlines": _headlines, "scoreboard": _baseline}


def written(page: Path) -> str:
    """The page, with each marked table as it is stored."""

    def fill(found: re.Match[str]) -> str:
        mark, name, number, _ = found.groups()
        header, *rows = _DERIVED[name]() if name in _DERIVED else stored(name)[int(number or 1) - 1]
        return f"{mark}{table(header, rows)}\n"

    return MARKED.sub(fill, page.read_text(encoding="utf-8"))


def main() -> None:
    parser = Parser(prog="benchmarks.manual", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SOURCES))
    parser.add_argument("--peers", action="store_true", help="measure the peers again too")
    parser.add_argument("--data", default="data", help="has the folders nist and lcbench (data)")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SOURCES):
        parser.error(f"{unknown.pop()} is not one of {', '.join(SOURCES)}.")
    for name in options.names:
        command, flags = SOURCES[name].command, "" if options.peers else SOURCES[name].only_ours
        words = [word.replace("DATA", options.data) for word in shlex.split(f"{command} {flags}")]
        output = subprocess.check_output([sys.executable, "-m", *words], encoding="utf-8")
        store(name, output, keeps_rows=bool(flags))
    for page in PAGES:
        page.write_text(written(page), encoding="utf-8")


if __name__ == "__main__":
    main()
