"""What a checkpoint's folder holds, whichever release wrote it."""

import os
from pathlib import Path
from typing import Any

from rdide_jax._base.pytree import PyTree
from rdide_jax._checkpoint import (
    store,
    version_1,
    version_2,
    version_3,
    version_4,
    version_5,
    version_6,
)
from rdide_jax._checkpoint.format import VERSION, decode

_READERS = {
    1: version_1.decode,
    2: version_2.decode,
    3: version_3.decode,
    4: version_4.decode,
    5: version_5.decode,
    6: version_6.decode,
    VERSION: decode,
}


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
