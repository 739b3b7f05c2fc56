"""A learning rate that holds the signal-to-noise ratio of the updates that it scales.

Where updates contradict each other, as with noise or many minima, it falls, and a small
population acts like a large one. The rule is that of LRA-CMA-ES (Nomura, Akimoto and Ono 2023).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._base.arithmetic import weighted_sum

_FORGETTING = 0.1


class Rule(NamedTuple):
    wanted_ratio: float  # of signal to noise, for a rate of 1
    inertia: float  # the rate changes at this power of itself


class Pace(NamedTuple):
    rate: Array
    slowest: Array
    drift: Array  # a moving mean of the updates
    power: Array  # and of their squared lengths


def full_pace(size: int, slowest: Array) -> Pace:
    zero = jnp.zeros_like(slowest)
    return Pace(zero + 1, slowest, jnp.zeros(size, zero.dtype), zero)


def adapt(pace: Pace, update: Array, rule: Rule) -> Pace:
    drift = (1 - _FORGETTING) * pace.drift + _FORGETTING * update
    power = (1 - _FORGETTING) * pace.power + _FORGETTING * weighted_sum(update, update)
    signal = weighted_sum(drift, drift)
    noise = jnp.maximum(power - signal, jnp.finfo(power.dtype).tiny)
    ratio = (signal - _FORGETTING / (2 - _FORGETTING) * power) / noise
    excess = jnp.clip(ratio / (rule.wanted_ratio * pace.rate) - 1, -1, 1)
    rate = pace.rate * jnp.exp(_FORGETTING * pace.rate**rule.inertia * excess)
    return Pace(jnp.clip(rate, pace.slowest, 1), pace.slowest, drift, power)
