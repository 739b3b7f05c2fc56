"""Imports of optional dependencies."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from the extra rdide_jax[{extra}]. "
            f'In a checkout, run: pip install ".[{extra}]"'
        ) from error
