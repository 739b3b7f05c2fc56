"""A progress bar on standard error. It keeps no state, so a compiled program can call it."""

import sys
from typing import Any

_WIDTH = 30


def show_progress(fraction: Any) -> None:
    filled = int(float(fraction) * _WIDTH)
    bar = "#" * filled + "." * (_WIDTH - filled)
    print(f"\r[{bar}] {float(fraction):4.0%}", end="", file=sys.stderr, flush=True)


def finish_progress(fraction: Any = 1.0) -> None:
    show_progress(fraction)
    print(file=sys.stderr, flush=True)
