"""How a group's runs are cut into pieces, which can be counted and saved as they are done."""

import functools
from collections import deque
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import jax
import numpy as np

from rdide_jax._batch.calling import call_compiled
from rdide_jax._batch.cores import Gains
from rdide_jax._batch.engine import on_cores
from rdide_jax._batch.threads import core_count
from rdide_jax._jax import cost
from rdide_jax._jax.pytree import bytes_of, take
from rdide_jax._many.chunk import chunk_of, run_chunk
from rdide_jax._many.group import Column, Group, typed
from rdide_jax._run import devices
from rdide_jax._run.result import Result
from rdide_jax._system.memory import device_memory

_MEMORY_SHARE = 0.5  # of what is free, so that the allocator can find whole blocks
# In the lanes' populations. An A100 writes so many in about 8 microseconds, more than a launch.
_BUSY_NUMBERS = 2**22
# Runs of a chunk for each lane. Lanes idle at a chunk's end, but only there can a job be saved.
_QUEUE, _SHORT_QUEUE = 256, 16
_QUEUE_MEMORY_SHARE = 0.2
_STACKED_BYTES = 2**30  # of the arrays in which a chunk's problems differ, which the host joins
_CPU_RUNS = 256  # of a chunk, on each CPU of several machines

# A problem's place among the job's, and its next runs.
Piece = tuple[int, Result]
# Those of a group, after a None that only begins the work.
Pieces = Generator[Piece | None, None, None]


class Cut(NamedTuple):
    """The shape of a group's chunks."""

    problems: int  # 0 if they take turns
    seeds: int  # on each device
    lanes: int | None = None  # if those are more than go in lockstep


def pieces(groups: list[Group], counts: np.ndarray, saves: bool) -> Generator[Piece, None, None]:
    """The runs of each problem, after the first so many that `counts` gives."""
    prepared = functools.cache(functools.partial(_prepared, saves=saves))
    waiting = deque(group for group in groups if counts[group.places].min() < len(group.job.words))
    begun: deque[Pieces] = deque()
    under_way, cores = 0, core_count()
    with ExitStack() as stack:
        while waiting or begun:
            # Cores that one group leaves idle begin on the next.
            if waiting and (not begun or (under_way < cores and waiting[0].job.threads is None)):
                done = counts[(group := waiting.popleft()).places]
                begun.append(stack.enter_context(closing(prepared(group)(done))))
                next(begun[-1])
                under_way += int((len(group.job.words) - done).sum())
                if waiting:  # it is compiled while the cores work
                    prepared(waiting[0])
            elif piece := next(begun[0], None):
                under_way -= len(piece[1].nfev)
                yield piece
            else:
                begun.popleft()


def _prepared(group: Group, saves: bool) -> Callable[[np.ndarray], Pieces]:
    """What does a group's runs, given how many of each problem's are done. A CPU compiles here."""
    mesh, columns = group.job.mesh, jax.tree.leaves(group.columns)
    if devices.is_cpu(mesh) and not mesh.is_multi_process:
        sizes = len(group.places), len(group.job.words)
        if results := on_cores(group.traced, list(map(Column.table, columns)), sizes, group.gains):
            return functools.partial(_from_cores, group, results)
    return functools.partial(_from_chunks, group, cut_of(group, saves))


def _from_cores(group: Group, results: Callable[..., Any], done: np.ndarray) -> Pieces:
    job, seeds = group.job, len(group.job.words)
    runs = np.flatnonzero(np.arange(seeds) >= done[:, None])
    with closing(results(runs, job.threads, job.chunk_size)) as found:
        yield next(found)
        for piece in filter(None, found):
            own, runs = np.split(runs, [len(piece.nfev)])
            problems, firsts = np.unique(own // seeds, return_index=True)
            leaves, structure = jax.tree.flatten(typed(piece))
            for problem, first, end in zip(problems, firsts, [*firsts[1:], None], strict=True):
                yield (
                    group.places[problem],
                    jax.tree.unflatten(structure, [leaf[first:end] for leaf in leaves]),
                )


def _from_chunks(group: Group, cut: Cut, done: np.ndarray) -> Pieces:
    count, gains = len(group.job.words), Gains(quick=group.gains.quick)
    places = np.arange(len(group.places))
    yield None
    for problems in _parts(len(places), cut.problems) if cut.problems else places:
        for seeds in _parts(count, cut.seeds, group.job.mesh.size):
            # One that an earlier call has done in part is done again whole, so its shape stays.
            if seeds[-1] < done[problems].min():
                continue
            chunk = chunk_of(group, problems, seeds, cut.lanes)
            result = typed(jax.device_get(call_compiled(run_chunk, chunk, gains=gains)))
            for column, problem in zip(*np.unique(problems, return_index=True)[::-1], strict=True):
                if (first := max(done[problem] - seeds[0], 0)) <= seeds[-1] - seeds[0]:
                    wanted = slice(first, count - seeds[0])
                    yield (
                        group.places[problem],
                        take(result, (wanted, column) if cut.problems else wanted),
                    )


def cut_of(group: Group, saves: bool) -> Cut:
    """Size the chunks from the trace of one run, so that nothing is compiled twice."""
    job = group.job
    seeds = -(-len(job.words) // job.mesh.size)
    # Processes must agree, so several ignore what is in use.
    memory = device_memory(job.mesh.local_devices[0], less_in_use=not job.mesh.is_multi_process)
    # What a run holds while it waits, and once it has ended: its own arguments and its result.
    inputs = list(zip(jax.tree.leaves(group.columns), group.traced.jaxpr.in_avals, strict=True))
    outside = bytes_of(([aval for own, aval in inputs if own.by_seed], group.traced.out_info))
    fitting = int(_MEMORY_SHARE * memory / (outside + cost.live_bytes(group.traced.jaxpr.jaxpr)))
    most = job.chunk_size or max(fitting, 1)
    if devices.is_cpu(job.mesh):
        return Cut(0, min(most, _CPU_RUNS))
    numbers = group.start.config.population_size * group.start.layout.size
    lanes = job.chunk_size or min(most, max(_BUSY_NUMBERS // numbers, 1))
    stacked = bytes_of([aval for own, aval in inputs if own.by_problem and not own.by_seed])
    together = min(len(group.places), most, _STACKED_BYTES // max(stacked, 1))
    if together > 1 and seeds < lanes:  # one problem alone would leave the device idle
        return Cut(together, most // together)
    if group.plan.stop.is_only_a_budget:
        return Cut(0, most)
    waiting = min(
        lanes * (_SHORT_QUEUE if saves else _QUEUE), _QUEUE_MEMORY_SHARE * memory / outside
    )
    return Cut(0, max(int(waiting), lanes), lanes)


def _parts(total: int, most_per_device: int, devices: int = 1) -> np.ndarray:
    """Cut `range(total)` into parts of one size. The last place is repeated to fill up."""
    count = -(-total // (most_per_device * devices))
    size = -(-total // (count * devices)) * devices
    return np.minimum(np.arange(-(-total // size) * size), total - 1).reshape(-1, size)
