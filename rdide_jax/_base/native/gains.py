"""What makes a program faster on a CPU."""

from typing import NamedTuple


class Gains(NamedTuple):
    kernel: bool = False  # to be one native function
    in_turn: bool = False  # even without that, to do the runs of a batch one after another
    # The older code generator. A costly objective is compiled as the rest of the user's code is.
    quick: bool = False
