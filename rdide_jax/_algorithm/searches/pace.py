"""A learning rate that holds the signal-to-noise ratio of the updates that it scales.

Where updates contradict each other, as with noise or many minima, it falls, and a small
population acts like a large one. The rule is that of LRA-CMA-ES (Nomura, Akimoto and Ono 2023).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._base.arithmetic import ordered_sum

_WANTED_RATIO = 1.4  # for a rate of 1
_AGILITY = 0.1


class Pace(NamedTuple):
    rate: Array
    drift: Array  # a moving mean of the updates
    power: Array  # and of their squared lengths


def full_pace(update: Array) -> Pace:
    return Pace(jnp.ones((), update.dtype), jnp.zeros_like(update), jnp.zeros((), update.dtype))


def adapt(pace: Pace, update: Array, forgetting: float) -> Pace:
    drift = (1 - forgetting) * pace.drift + forgetting * update
    power = (1 - forgetting) * pace.power + forgetting * _squared_length(update)
    signal = _squared_length(drift)
    noise = jnp.maximum(power - signal, jnp.finfo(power.dtype).tiny)
    ratio = (signal - forgetting / (2 - forgetting) * power) / noise
    excess = jnp.clip(ratio / (_WANTED_RATIO * pace.rate) - 1, -1, 1)
    rate = pace.rate * jnp.exp(jnp.minimum(_AGILITY * pace.rate, forgetting) * excess)
    return Pace(jnp.minimum(rate, 1), drift, power)


def _squared_length(array: Array) -> Array:
    array = array * array
    while array.ndim:
        array = ordered_sum(array)
    return array
