"""Work spread over devices, on one machine or several."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rdide_jax._batch.calling import call_compiled
from rdide_jax._batch.cores import Gains
from rdide_jax._jax.pytree import PyTree, T, is_traced, pytree, static
from rdide_jax._jax.settings import outside_callers_mesh
from rdide_jax._jax.tracing import TracedFunction
from rdide_jax._problem.objective import Evaluator
from rdide_jax._problem.outcome import Outcome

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


def call_on(
    mesh: Mesh | None, function: Callable[..., T], *args: PyTree, gains: Gains | None = None
) -> T:
    """`call_compiled` for a program that spans `mesh`, whatever mesh the caller has set."""
    if mesh is None:
        return call_compiled(function, *args, gains=gains)
    with outside_callers_mesh():
        result = call_compiled(function, *move_to(mesh, args))
    if jax.sharding.get_abstract_mesh().empty or is_traced(result):
        return result
    return jax.device_put(result, PartitionSpec())  # where the caller's next operation needs it


def move_to(mesh: Mesh, tree: T) -> T:
    """Free arrays and traced functions of other devices. Call it in `outside_callers_mesh`."""
    everywhere = NamedSharding(mesh, PartitionSpec())

    def move(leaf: Any) -> Any:
        if isinstance(leaf, TracedFunction):
            return jax.tree.map(move, _off_mesh(leaf))
        if is_traced(leaf):
            sharding = jax.typeof(leaf).sharding
            whole = NamedSharding(sharding.mesh, PartitionSpec())
            return jax.sharding.reshard(leaf, whole) if any(sharding.spec) else leaf
        if not (isinstance(leaf, Array) and leaf.committed):
            return leaf
        # JAX moves no array that spans processes without a mesh, nor one split explicitly.
        if not (isinstance(leaf.sharding, NamedSharding) or leaf.is_fully_addressable):
            return leaf
        if any(jax.typeof(leaf).sharding.spec):
            leaf = jax.device_put(leaf, leaf.sharding.update(spec=PartitionSpec()))  # type: ignore[attr-defined]
        if leaf.is_fully_addressable and not everywhere.is_fully_addressable:
            return jax.make_array_from_callback(leaf.shape, everywhere, lambda _: leaf)
        return jax.device_put(leaf, everywhere)

    return jax.tree.map(move, tree, is_leaf=lambda node: isinstance(node, TracedFunction))


def _off_mesh(function: TracedFunction) -> TracedFunction:
    try:
        return function.off_mesh()
    except Exception as error:  # it was traced once already, so only the mesh is missing
        raise ValueError(
            "Each device evaluates whole points by itself, so fn and constraints cannot use a "
            "mesh, or close over an array of one with Explicit axes. Pass such arrays in args and "
            "name no mesh axis, or use run without devices."
        ) from error


def map_over_devices(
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
    return lax.with_sharding_constraint(joined, NamedSharding(mesh, PartitionSpec()))


def spread(evaluate: Evaluator, mesh: Mesh | None) -> Evaluator:
    return evaluate if mesh is None else SpreadEvaluator(evaluate, mesh)


@pytree
class SpreadEvaluator:
    """Gives each device a share of a population."""

    evaluate: Evaluator
    mesh: Mesh = static()

    @property
    def dtype(self) -> np.dtype:
        return self.evaluate.dtype

    @property
    def is_cheap(self) -> bool:
        return False  # whoever spreads it has said so

    @property
    def calls_back(self) -> bool:
        return self.evaluate.calls_back

    @property
    def noisy(self) -> bool | str:
        return self.evaluate.noisy

    @property
    def shares_keys(self) -> Any:
        return self.evaluate.shares_keys

    @property
    def is_vectorized(self) -> bool:
        return self.evaluate.is_vectorized

    def __call__(self, points: Array, noise: Array, smooth: bool = False) -> Outcome:
        size = len(points)
        if size == 1:  # the polish
            return self.evaluate(points, noise, smooth)
        # Copies of the last point fill the shares up to one size.
        padding = ((0, -size % self.mesh.size), (0, 0))
        shares = jnp.pad(points, padding, mode="edge"), jnp.pad(noise, padding, mode="edge")
        outcome = map_over_devices(
            lambda share, evaluate: evaluate(*share), self.mesh, shares, self.evaluate
        )
        return jax.tree.map(lambda part: part[:size], outcome)
