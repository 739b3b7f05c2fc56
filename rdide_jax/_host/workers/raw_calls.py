"""The code that runs beside the user's functions, which may be in another process.

It is sent there by value. So it imports neither JAX nor this package, and leaves it to the caller
to check what the functions return.
"""

import copy
from collections.abc import Callable
from typing import Any

_STOPPED = "The objective or a constraint raised StopIteration. Only a callback may, to end a run."


class RawCall:
    """Calls some of `functions` at one item, which is `(x, (key or None, their names))`."""

    def __init__(self, functions: dict[str, Callable[..., Any]], args: tuple[Any, ...]) -> None:
        self.functions, self.args = functions, args

    def __call__(self, item: tuple[Any, tuple[Any, tuple[str, ...]]]) -> list[Any]:
        x, (key, names) = item
        returned = []
        try:
            for name in names:
                own = x if len(names) == 1 else copy.deepcopy(x)  # each may write to its x
                keys = (key,) if name == "fn" and key is not None else ()
                returned.append(self.functions[name](own, *keys, *self.args))
        except StopIteration as error:  # `map` would take it for the end of its items
            raise RuntimeError(_STOPPED) from error
        return returned
