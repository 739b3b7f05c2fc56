"""The entry point, which picks a command."""

import importlib
import sys
from collections.abc import Sequence

# Each is imported only when it is wanted, since some load other libraries.
_COMMANDS = {"benchmark": "benchmark", "compare": "compare", "paper": "paper.command"}


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    module = _COMMANDS[argv.pop(0)] if argv and argv[0] in _COMMANDS else "trials"
    return importlib.import_module(f"rdide_jax._cli.{module}").main(argv)
