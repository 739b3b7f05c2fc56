"""What makes a program faster on a CPU."""

from typing import NamedTuple


class Gains(NamedTuple):
    kernel: bool = False  # to be one native function
    in_turn: bool = False  # even without that, to do the runs of a batch one after another
    only_in_a_batch: bool = False  # one large run would gain nothing, and be copied to and fro
    # The older code generator. A costly objective is compiled as the rest of the user's code is.
    quick: bool = False
