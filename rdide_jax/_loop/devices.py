"""Work spread over devices, on one machine or several."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rdide_jax._base.pytree import PyTree, pytree, static
from rdide_jax._base.ranking import Score
from rdide_jax._domain.objective import Evaluator

_AXIS = "rdide_devices"


def read_devices(devices: Sequence[Any]) -> Mesh:
    valid = isinstance(devices, Sequence | np.ndarray) and len(devices) > 0
    if not (valid and all(isinstance(device, jax.Device) for device in devices)):
        raise TypeError(
            f"devices must be a list of JAX devices, such as jax.devices(), but is {devices!r}."
        )
    return Mesh(np.array(devices), (_AXIS,))


def is_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def map_runs(
    run: Callable[[PyTree, PyTree], PyTree], mesh: Mesh, own: PyTree, shared: PyTree
) -> PyTree:
    """`run(row of own, shared)` for each row, over all devices."""

    def in_turn(own: PyTree, shared: PyTree) -> PyTree:
        return jax.lax.map(lambda row: run(row, shared), own)

    # A core gains nothing from `vmap`. Alone, a run stays in the cache and stops when it ends,
    # and XLA cannot order the objective's sums by the number of runs.
    each = in_turn if is_cpu(mesh) else jax.vmap(run, (0, None))
    return _map_over_devices(each, mesh, own, shared)


def _map_over_devices(
    function: Callable[[PyTree, PyTree], PyTree], mesh: Mesh, split: PyTree, shared: PyTree
) -> PyTree:
    """`function(part of split, shared)` on each device, joined along the first axis on all."""
    joined = jax.shard_map(
        function,
        mesh=mesh,
        in_specs=(PartitionSpec(_AXIS), PartitionSpec()),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,  # the check would refuse users' loops, which do not declare what varies
    )(split, shared)
    return jax.lax.with_sharding_constraint(joined, NamedSharding(mesh, PartitionSpec()))


@pytree
class SpreadEvaluator:
    """Gives each device a share of a population."""

    evaluate: Evaluator
    mesh: Mesh = static()

    @property
    def dtype(self) -> np.dtype:
        return self.evaluate.dtype

    def __call__(self, points: Array, noise: Array) -> Score:
        size = len(points)
        if size == 1:  # the polish
            return self.evaluate(points, noise)
        # Copies of the last point fill the shares up to one size.
        padding = ((0, -size % self.mesh.size), (0, 0))
        shares = jnp.pad(points, padding, mode="edge"), jnp.pad(noise, padding, mode="edge")
        scores = _map_over_devices(
            lambda share, evaluate: evaluate(*share), self.mesh, shares, self.evaluate
        )
        return jax.tree.map(lambda part: part[:size], scores)
