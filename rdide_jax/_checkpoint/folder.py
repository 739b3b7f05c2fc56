"""Saving and loading states."""

import os
from pathlib import Path
from typing import Any

from rdide_jax._base.pytree import PyTree, is_traced
from rdide_jax._checkpoint import store, version_1, version_2, version_3, version_4, version_5
from rdide_jax._checkpoint.format import VERSION, decode, encode
from rdide_jax._core.state import State

_READERS = {
    1: version_1.decode,
    2: version_2.decode,
    3: version_3.decode,
    4: version_4.decode,
    5: version_5.decode,
    VERSION: decode,
}


def save(path: str | os.PathLike[str], state: State) -> None:
    """Write a state, single or batched, to the folder `path`. It needs the `checkpoint` extra.

    A checkpoint that is already there is removed only after the new one has been read back,
    so a kill at any moment leaves one that opens. In a job of several processes, process 0
    writes, and the call does nothing on the others.

    >>> state = rdide_jax.run(jnp.sum, [0, 0], [1, 1], key=0, max_evaluations=500).state
    >>> rdide_jax.save("run", state)
    >>> int(rdide_jax.load("run").nfev)
    500
    """
    if not isinstance(state, State) or is_traced(state):
        raise TypeError(
            f"save(path, state) takes a State, such as result.state, outside jit and vmap, "
            f"but was given a {'traced ' * is_traced(state)}{type(state).__name__}."
        )
    store.write(path, *encode({"state": state}))


def load(path: str | os.PathLike[str], like: PyTree = None) -> State:
    """Read the state that `save` wrote.

    Args:
        path: the folder.
        like: a pytree shaped like the bounds. It is needed only if they hold a class, such as
            an Equinox module or a named tuple, because a checkpoint holds no code.

    >>> first = rdide_jax.run(jnp.sum, [0, 0], [1, 1], key=0, max_evaluations=500)
    >>> rdide_jax.save("first", first.state)
    >>> int(rdide_jax.resume(jnp.sum, rdide_jax.load("first"), max_evaluations=800).nfev)
    800
    """
    content = read(path, like)[0]
    if "state" not in content:
        raise ValueError(
            f"Cannot load {Path(path).absolute()}: it holds the results of run_many, and no state. "
            "Call run_many again with this checkpoint."
        )
    return content["state"]


def read(path: str | os.PathLike[str], like: PyTree) -> tuple[dict[str, Any], dict[str, str]]:
    """All that a checkpoint holds, and the digests of the problem that it was made for."""
    description, arrays = store.read(path)
    folder = Path(path).absolute()
    try:
        version = description.get("version")
        if version not in _READERS:
            raise ValueError(
                f"it has format version {version}, and this release reads up to {VERSION}; "
                "upgrade rdide_jax"
            )
        return _READERS[version](description, arrays, like), description.get("problem", {})
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"Cannot load {folder}: it is damaged ({error!r}).") from error
    except ValueError as error:
        raise ValueError(f"Cannot load {folder}: {error}.") from error
