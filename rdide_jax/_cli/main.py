"""The entry point, which picks a command."""

import sys
from collections.abc import Sequence

from rdide_jax._cli import benchmark, paper


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    return benchmark.main(argv[1:]) if argv[:1] == ["benchmark"] else paper.main(argv)
