"""What a generation costs by XLA's CUDA compiler: python -m benchmarks.gpu_counts

These are counts from a program compiled for an H100, never timings. No GPU is needed, only the
compiler: scripts/check-cuda installs it, and runs this if it is given `counts` and the flags.

A batch also evaluates points that are dropped, while a run is frozen. So the counts are multiplied
by the points evaluated for each that counts, measured by running the same loop on the CPU.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rdide_jax
from benchmarks import h100
from benchmarks.waiting import points_for_each_that_counts
from rdide_jax._cli import contenders
from rdide_jax._cli.parser import Parser
from rdide_jax._cli.report import in_one_line, machine, note, table

_GENERATIONS = 2000
_LARGEST_TRIED = 50  # batch, in the runs that count the dropped points
_KERNELS = ("fusion", "custom-call", "copy", "sort")
_MARK = " cbrt("  # only the objective has one, so a kernel that holds it marks a generation
_INSTRUCTION = re.compile(
    r"^ +(?:ROOT )?%\S+ = (?P<shape>.*?) (?P<op>[a-z][a-z-]*)\((?P<rest>.*)", re.M
)


class Case(NamedTuple):
    runs: int = 4096
    population: int = 50
    dimension: int = 10
    target: float | None = None
    chunk: bool = False  # of `run_many`


STUDY_RUNS = 15


CASES = {
    "base": Case(),
    "one-run": Case(runs=1),
    "30-D": Case(dimension=30),
    "large": Case(runs=1, population=100_000),
    "target": Case(target=1e-3),
    "run-many": Case(chunk=True),
}


def marked_sphere(x: Array) -> Array:
    # The barrier keeps XLA from repeating the root in each kernel that reads it.
    return lax.optimization_barrier(jnp.cbrt(jnp.sum(jnp.square(x - 1))))


def generation_costs(program: str) -> dict[str, float]:
    """Launches, waits for the host and bytes written, in the loop with the most launches.

    A loop of known length counts that many times. Any other loop or branch counts once, and is a
    wait. Of a switch among several functions, the mean branch counts.
    """
    blocks = re.split(r"^(?:ENTRY )?%(\S+) \(.*\{$", program, flags=re.M)
    computations = dict(zip(blocks[1::2], blocks[2::2], strict=True))

    def cost(instruction: re.Match[str]) -> Counter[str]:
        op, rest = instruction["op"], instruction["rest"]
        inner = [computations[n] for n in set(re.findall(r"%([\w.-]+)", rest)) if n in computations]
        if op in _KERNELS:
            marked = any(_MARK in text for text in inner)
            return Counter(launches=1, bytes=_bytes(instruction["shape"]), generations=marked)
        if op not in ("while", "conditional", "call"):
            return Counter()
        length = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
        once = sum((cost(own) for text in inner for own in _INSTRUCTION.finditer(text)), Counter())
        if op == "conditional" and len(inner) > 2:
            once = Counter(
                {n: c if n == "generations" else c / len(inner) for n, c in once.items()}
            )
        if length:
            return Counter({name: count * int(length[1]) for name, count in once.items()})
        return once + Counter(waits=op != "call")

    loops = [cost(found) for found in _INSTRUCTION.finditer(program) if found["op"] == "while"]
    main = max((loop for loop in loops if loop["generations"]), key=lambda loop: loop["launches"])
    return {name: main[name] / main["generations"] for name in ("launches", "waits", "bytes")}


def _bytes(shape: str) -> int:
    return sum(
        max(int(bits or 8) // 8, 1) * prod(map(int, re.findall(r"\d+", sizes)))
        for bits, sizes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    )


def _program(contender: str, case: Case) -> str:
    if case.chunk:
        config = getattr(rdide_jax, contender)(case.population)
        problem = rdide_jax.Problem(marked_sphere, [-5.0] * case.dimension, 5.0)
        return h100.first_chunk([problem], range(case.runs), config=config)[0].as_text()
    run, seeds = partial(_CONTENDERS[contender], case), np.arange(case.runs, dtype=np.int32)
    parts = (jax.vmap(run), seeds) if case.runs > 1 else (run, seeds[0])
    return h100.compiled(*parts).as_text()


def study_costs(config: rdide_jax.Config, chunk_size: int | None = None) -> dict[str, float]:
    """For a generation of one problem's runs, in a study of BBOB's 24 functions in 10-D."""
    first, *others = rdide_jax.problems.bbob(10, range(STUDY_RUNS), dtype=jnp.float32)
    marked = replace(first, fn=lambda *given: lax.optimization_barrier(jnp.cbrt(first.fn(*given))))
    options = {"config": config, "chunk_size": chunk_size}
    program, runs = h100.first_chunk([marked, *others], range(STUDY_RUNS), **options)
    return {name: n * STUDY_RUNS / runs for name, n in generation_costs(program.as_text()).items()}


def _study_table(names: list[str]) -> str:
    rows = []
    for name in names:
        config = getattr(rdide_jax, name)(50)
        # In turn, a search is prepared when it is due. Together, it waits for the end of a block.
        waste = points_for_each_that_counts(config) if name == "extended" else 1
        for way, size, factor in (("together", None, waste), ("in turn", STUDY_RUNS, 1)):
            note(f"study, {name}, {way}")
            costs = study_costs(config, size)
            counts = (
                f"{factor * costs[part]:.{n}f}" for part, n in (("launches", 1), ("waits", 3))
            )
            rows.append([name, way, *counts])
    return table(
        [f"24 functions x {STUDY_RUNS} runs", "the functions go", "launches", "waits"], rows
    )


def _ours(make_config: Callable[[int], rdide_jax.Config], case: Case, seed: Array) -> Any:
    result = rdide_jax.run(
        marked_sphere,
        [-5.0] * case.dimension,
        5.0,
        key=seed,
        config=make_config(case.population),
        max_evaluations=_GENERATIONS * case.population,
        target=case.target,
    )
    return result.x, result.fun


class _MarkedCase(contenders.Case):
    fn = staticmethod(marked_sphere)


def _evosax(case: Case, seed: Array) -> Any:
    work = _MarkedCase("", case.dimension, case.runs, case.population, "float32", _GENERATIONS)
    # Its default, DE/best/1, which needs under half the launches of its DE/rand/1.
    return contenders.run_evosax(work, seed, elitism=True)[0]


_CONTENDERS = {
    "published": partial(_ours, rdide_jax.published),
    "extended": partial(_ours, rdide_jax.extended),
    "evosax": _evosax,
}


def main() -> None:
    parser = Parser(prog="benchmarks.gpu_counts", description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*CASES, "study"], default=[*CASES, "study"])
    parser.add_argument("--contenders", nargs="+", choices=list(_CONTENDERS), default=_CONTENDERS)
    options, rows = parser.parse_args(), []
    for name in filter(CASES.__contains__, options.cases):
        case = CASES[name]
        for contender in options.contenders:
            if contender == "evosax" and name != "base":
                continue
            note(f"{name}, {contender}")
            costs = generation_costs(_program(contender, case))
            waste = 1.0
            if contender == "extended":
                config = rdide_jax.extended(min(case.population, _LARGEST_TRIED))
                waste = points_for_each_that_counts(config, min(case.runs, 64), case.dimension)
            costs = {name: waste * count for name, count in costs.items()}
            written = costs["bytes"] / (4 * prod(case[:3]))
            label = "{:,} x {:,} x {}".format(*case) + ", `target`" * (case.target is not None)
            label += ", `run_many`" * case.chunk
            counts = f"{costs['launches']:.1f}", f"{costs['waits']:.2f}", f"{written:.1f}"
            rows.append([label, contender, f"{waste:.2f}", *counts])
    counted = "points for each that counts", "launches", "waits", "populations written"
    if rows:
        print(table(["runs x NP x D", "contender", *counted], rows), end="\n\n")
    if "study" in options.cases:
        print(_study_table([name for name in options.contenders if name != "evosax"]), end="\n\n")
    print(in_one_line(machine("evosax")))


if __name__ == "__main__":
    main()
