"""What a generation costs by XLA's CUDA compiler: python -m benchmarks.gpu_counts

These are counts from a program compiled for an A100, never timings. No GPU is needed, only the
compiler: pip install "jax[cuda12]" evosax, and then set JAX_PLATFORMS=cpu.

A batch also evaluates points that are dropped, while a run is frozen. So the counts are multiplied
by the points evaluated for each that counts, measured by running the same loop on the CPU.
"""

import re
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import topologies
from jax.sharding import Mesh

import rdide_jax
from benchmarks.waiting import points_for_each_that_counts
from rdide_jax._api.problem import options_of
from rdide_jax._cli import contenders
from rdide_jax._cli.parser import Parser
from rdide_jax._cli.report import in_one_line, machine, note, table
from rdide_jax._drive.compiled.devices import read_devices
from rdide_jax._drive.compiled.many.chunk import Batch, run_chunk
from rdide_jax._drive.compiled.many.task import read_task
from rdide_jax._lifecycle.plan import read_plan

# NVIDIA's figures for an A100 with 80 GB.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 80 * 2**30,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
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
    wait.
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


@cache
def _a100() -> Mesh:
    figures = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {figures} }}"
    )
    topology = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    return read_devices(topology.devices)


def _compile_for_a100(function: Callable[..., Any], *arguments: Any) -> str:
    there = jax.NamedSharding(_a100(), jax.P())
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), arguments
    )
    return jax.jit(function).lower(*shapes).compile().as_text()


def _program(contender: str, case: Case) -> str:
    if case.chunk:
        config = getattr(rdide_jax, contender)(case.population)
        problem = rdide_jax.Problem(marked_sphere, [-5.0] * case.dimension, 5.0)
        options = options_of(problem, {"config": config})
        task = read_task(options, 0)
        plan = read_plan(options, task.start)
        batch = Batch(task, [task], plan, np.zeros((case.runs, 2), np.uint32), _a100(), False)
        return _compile_for_a100(run_chunk, *batch.arguments(np.arange(case.runs)))
    run, seeds = partial(_CONTENDERS[contender], case), np.arange(case.runs, dtype=np.int32)
    return _compile_for_a100(*((jax.vmap(run), seeds) if case.runs > 1 else (run, seeds[0])))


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
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--contenders", nargs="+", choices=list(_CONTENDERS), default=_CONTENDERS)
    options, rows = parser.parse_args(), []
    for name in options.cases:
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
    print(table(["runs x NP x D", "contender", *counted], rows))
    print(f"\n{in_one_line(machine('evosax'))}")


if __name__ == "__main__":
    main()
