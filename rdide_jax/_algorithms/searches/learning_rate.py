"""A learning rate that holds the signal-to-noise ratio of the updates that it scales.

Where updates contradict each other, as with noise or many minima, it falls, and a small
population acts like a large one. The rule is that of LRA-CMA-ES (Nomura, Akimoto and Ono 2023).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._jax.arithmetic import weighted_sum

_FORGETTING = 0.1


class LearningRate(NamedTuple):
    rate: Array
    slowest: Array
    drift: Array  # a moving mean of the updates
    power: Array  # and of their squared lengths


def full_rate(size: int, slowest: Array) -> LearningRate:
    zero = jnp.zeros_like(slowest)
    return LearningRate(zero + 1, slowest, jnp.zeros(size, zero.dtype), zero)


def adapt(learning_rate: LearningRate, update: Array, wanted_ratio: float) -> LearningRate:
    """`wanted_ratio` is that of signal to noise, for a rate of 1."""
    drift = (1 - _FORGETTING) * learning_rate.drift + _FORGETTING * update
    power = (1 - _FORGETTING) * learning_rate.power + _FORGETTING * weighted_sum(update, update)
    signal = weighted_sum(drift, drift)
    noise = jnp.maximum(power - signal, jnp.finfo(power.dtype).tiny)
    ratio = (signal - _FORGETTING / (2 - _FORGETTING) * power) / noise
    excess = jnp.clip(ratio / (wanted_ratio * learning_rate.rate) - 1, -1, 1)
    rate = learning_rate.rate * jnp.exp(_FORGETTING * learning_rate.rate * excess)
    return LearningRate(
        jnp.clip(rate, learning_rate.slowest, 1), learning_rate.slowest, drift, power
    )
