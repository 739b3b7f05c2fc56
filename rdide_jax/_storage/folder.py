"""What a checkpoint's folder holds, whichever release wrote it."""

import os
from pathlib import Path
from typing import Any

from rdide_jax._jax.pytree import PyTree
from rdide_jax._storage import released, store
from rdide_jax._storage.format import VERSION, decode


def read(path: str | os.PathLike[str], like: PyTree) -> tuple[dict[str, Any], dict[str, str]]:
    """All that a checkpoint holds, and the digests of the problem that it was made for."""
    description, arrays = store.read(path)
    folder = Path(path).absolute()
    try:
        version = description.get("version")
        if version not in (*released.VERSIONS, VERSION):
            raise ValueError(
                f"it has format version {version}, and this release reads up to {VERSION}; "
                "upgrade rdide_jax"
            )
        problem = description.get("problem", {})
        if version != VERSION:
            description, arrays = released.as_format_7(description, arrays)
        return decode(description, arrays, like), problem
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"Cannot load {folder}: it is damaged ({error!r}).") from error
    except ValueError as error:
        raise ValueError(f"Cannot load {folder}: {error}.") from error
