"""The nine algorithms that the paper compares with. docs/paper.md gives sources and readings."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from rdide_jax._base import random
from rdide_jax._core.operators import distinct_donors, look_up, rows


class Generation(NamedTuple):
    """What a rival may see."""

    index: Array  # from 0
    stream: Array
    population: Array
    values: Array

    def uniforms(self, count: int) -> Array:
        """`count` independent draws for each member."""
        shape = (count, len(self.values))
        return random.uniform(self.stream, random.Purpose.SCALE_OFFSET, shape, self.values.dtype)


class Proposal(NamedTuple):
    mutants: Array
    crossover_rate: Array  # broadcasts against the population
    notes: Any = None  # for `adapt`


class Rival(Protocol):
    def start(self, first: Generation) -> Any:
        """The rival's memory before any generation."""

    def propose(self, memory: Any, now: Generation) -> Proposal: ...

    def adapt(self, memory: Any, now: Generation, notes: Any, won: Array, survivors: Array) -> Any:
        """The memory after selection."""


def _normal(uniform: Array, mean: float, deviation: float) -> Array:
    return mean + deviation * ndtri(jnp.clip(uniform, 1e-7, 1 - 1e-7))


def _rand_1(now: Generation, scale: Array | float) -> Array:
    donors = distinct_donors(now.stream, len(now.population), 3)
    base, plus, minus = (rows(now.population, donor) for donor in donors)
    return base + scale * (plus - minus)


def rand_to_best(now: Generation, scale: Array | float, differences: int) -> Array:
    """`x[i] + F (best - x[i]) + F (x[r1] - x[r2]) + ...`, as Qin et al. define it."""
    x = now.population
    donors = [rows(x, r) for r in distinct_donors(now.stream, len(x), 2 * differences)]
    spread = sum(plus - minus for plus, minus in zip(donors[::2], donors[1::2], strict=True))
    return x + scale * (x[jnp.argmin(now.values)][None] - x + spread)


class Classic(NamedTuple):
    """Fixed F and Cr: DE/rand/1/bin, or DE/rand-to-best/n/bin with n differences."""

    scale: float
    crossover_rate: float
    differences_to_best: int = 0

    def start(self, first: Generation) -> None:
        return None

    def propose(self, memory: None, now: Generation) -> Proposal:
        if self.differences_to_best:
            mutants = rand_to_best(now, self.scale, self.differences_to_best)
        else:
            mutants = _rand_1(now, self.scale)
        return Proposal(mutants, jnp.array(self.crossover_rate))

    def adapt(self, memory: None, *_: Any) -> None:
        return None


class JDE:
    """Brest et al. 2006. Each member has its own (F, Cr), which a winning trial hands on."""

    def start(self, first: Generation) -> tuple[Array, Array]:
        return jnp.full_like(first.values, 0.5), jnp.full_like(first.values, 0.9)

    @staticmethod
    def vary(scale: Array, rate: Array, uniforms: Array) -> tuple[Array, Array]:
        return (
            jnp.where(uniforms[0] < 0.1, 0.1 + 0.9 * uniforms[1], scale),
            jnp.where(uniforms[2] < 0.1, uniforms[3], rate),
        )

    def propose(self, memory: tuple[Array, Array], now: Generation) -> Proposal:
        scale, rate = self.vary(*memory, now.uniforms(4))
        mutants = _rand_1(now, scale[:, None])
        return Proposal(mutants, rate[:, None], (scale, rate))

    def adapt(self, memory: Any, now: Generation, notes: Any, won: Array, survivors: Array) -> Any:
        return tuple(jnp.where(won, new, old) for new, old in zip(notes, memory, strict=True))


class SDE:
    """Omran, Salman and Engelbrecht 2005. F is bred by DE's mutation; Cr is N(0.5, 0.15)."""

    def start(self, first: Generation) -> Array:
        return jnp.abs(_normal(first.uniforms(1)[0], 0.5, 0.15)) % 1

    @staticmethod
    def breed(scales: Array, donors: list[Array], weight: Array) -> Array:
        base, plus, minus = (rows(scales, r) for r in donors)
        return jnp.abs(base + weight * (plus - minus)) % 1

    def propose(self, memory: Array, now: Generation) -> Proposal:
        uniforms = now.uniforms(2)
        donors = distinct_donors(random.next_stream(~now.stream), len(memory), 3)
        scale = self.breed(memory, donors, _normal(uniforms[0], 0, 0.5))
        mutants = _rand_1(now, scale[:, None])
        return Proposal(mutants, _normal(uniforms[1], 0.5, 0.15)[:, None], scale)

    def adapt(self, memory: Any, now: Generation, notes: Any, won: Array, survivors: Array) -> Any:
        return notes  # won or not: if only winners kept theirs, F would shrink until runs stall


class ADE:
    """Zaharie 2003. Each component's F and Cr, in turn, make up for the variance just lost."""

    LEAST_RATE = 0.01

    def start(self, first: Generation) -> tuple[Array, Array]:
        size, dimension = first.population.shape
        draws = random.uniform(
            first.stream, random.Purpose.SCALE_OFFSET, (2, dimension), first.values.dtype
        )
        least = size**-0.5
        return least + (2 - least) * draws[0], self.LEAST_RATE + (1 - self.LEAST_RATE) * draws[1]

    def propose(self, memory: tuple[Array, Array], now: Generation) -> Proposal:
        return Proposal(_rand_1(now, memory[0][None]), memory[1][None])

    @classmethod
    def solve(cls, scale: Array, rate: Array, wanted: Array, size: int) -> tuple[Array, Array]:
        """The F given Cr, and the Cr given F, for `1 + 2 Cr F^2 - (2 Cr - Cr^2) / NP = wanted`."""
        square = (size * (wanted - 1) + rate * (2 - rate)) / (2 * size * rate)
        excess = size * scale**2 - 1
        root = jnp.sqrt(excess**2 + size * jnp.maximum(wanted - 1, 0)) - excess
        return jnp.sqrt(jnp.clip(square, 1 / size, 4)), jnp.clip(root, cls.LEAST_RATE, 1)

    def adapt(self, memory: Any, now: Generation, notes: Any, won: Array, survivors: Array) -> Any:
        before, after = now.population.var(axis=0), survivors.var(axis=0)
        scale, rate = self.solve(*memory, jnp.where(after > 0, before / after, 1), len(won))
        even = now.index % 2 == 0
        return jnp.where(even, scale, memory[0]), jnp.where(even, memory[1], rate)


class SaDEMemory(NamedTuple):
    tried: Array  # (learning period, strategies)
    winning_cells: Array  # (learning period, NP): each trial's cell of `histogram`, or past it
    histogram: Array  # (strategies, bins) of the crossover rates that won within the period
    probabilities: Array
    median_rates: Array


class SaDE(NamedTuple):
    """Qin, Huang and Suganthan 2009. It learns the odds of four strategies, and Cr for each."""

    learning_period: int = 50
    bins: int = 200  # the median is read from a histogram, because a sort would take hours

    def start(self, first: Generation) -> SaDEMemory:
        dtype = first.values.dtype
        return SaDEMemory(
            tried=jnp.zeros((self.learning_period, 4), jnp.int32),
            winning_cells=jnp.full(
                (self.learning_period, len(first.values)), 4 * self.bins, "int32"
            ),
            histogram=jnp.zeros((4, self.bins), jnp.int32),
            probabilities=jnp.full(4, 0.25, dtype),
            median_rates=jnp.full(4, 0.5, dtype),
        )

    def propose(self, memory: SaDEMemory, now: Generation) -> Proposal:
        x, uniforms = now.population, now.uniforms(4)
        edges = jnp.cumsum(memory.probabilities)[:3]
        strategy = (uniforms[0][:, None] >= edges[None]).sum(axis=1, dtype=jnp.int32)
        # N(median, 0.1), drawn again until it is in [0, 1], by inverting that distribution.
        low, high = (look_up(ndtr((end - memory.median_rates) / 0.1), strategy) for end in (0, 1))
        rate = look_up(memory.median_rates, strategy)
        rate = jnp.clip(rate + _normal(low + uniforms[1] * (high - low), 0, 0.1), 0, 1)
        scale, pull = _normal(uniforms[2], 0.5, 0.3)[:, None], uniforms[3][:, None]
        a, b, c, d, e = (rows(x, r) for r in distinct_donors(now.stream, len(x), 5))
        mutants = jnp.select(
            [strategy[:, None] == k for k in range(3)],
            [a + scale * (b - c), rand_to_best(now, scale, 2), a + scale * (b - c + d - e)],
            x + pull * (a - x) + scale * (b - c),
        )
        # The last strategy, current-to-rand/1, has no crossover.
        return Proposal(mutants, jnp.where(strategy == 3, 1, rate)[:, None], (strategy, rate))

    def adapt(self, memory: Any, now: Generation, notes: Any, won: Array, survivors: Array) -> Any:
        (strategy, rate), slot = notes, now.index % self.learning_period
        cells = strategy * self.bins + jnp.minimum(rate * self.bins, self.bins - 1).astype("int32")
        cells = jnp.where(won, cells, 4 * self.bins)
        counts = memory.histogram.ravel().at[memory.winning_cells[slot]].add(-1, mode="drop")
        histogram = counts.at[cells].add(1, mode="drop").reshape(4, self.bins)
        tried = memory.tried.at[slot].set(jnp.bincount(strategy, length=4).astype("int32"))
        below = jnp.cumsum(histogram, axis=1)
        wins, dtype = below[:, -1], rate.dtype
        success = wins.astype(dtype) / jnp.maximum(tried.sum(axis=0), 1).astype(dtype) + 0.01
        median = ((2 * below < wins[:, None]).sum(axis=1).astype(dtype) + 0.5) / self.bins
        learned = now.index + 1 >= self.learning_period
        return SaDEMemory(
            tried,
            memory.winning_cells.at[slot].set(cells),
            histogram,
            jnp.where(learned, success / success.sum(), memory.probabilities),
            jnp.where(learned & (wins > 0), median, memory.median_rates),
        )


RIVALS: dict[str, Rival] = {
    "CDE-1": Classic(0.9, 0.1),
    "CDE-2": Classic(0.9, 0.9),
    "CDE-3": Classic(0.5, 0.3),
    "CDE-4": Classic(0.5, 0.3, differences_to_best=1),
    "CDE-5": Classic(0.5, 0.3, differences_to_best=2),
    "SaDE": SaDE(),
    "ADE": ADE(),
    "SDE": SDE(),
    "jDE": JDE(),
}
