"""What makes a program faster on a CPU."""

from typing import NamedTuple


class Gains(NamedTuple):
    kernel: bool = False  # to be one native function
    # Without that, the runs of a batch that each core takes together. 0 leaves them all to XLA.
    lanes: int = 0
    only_in_a_batch: bool = False  # one large run would gain nothing, and be copied to and fro
    # The older code generator. A costly objective is compiled as the rest of the user's code is.
    quick: bool = False
    may_call_back: bool = False  # Python may be called from the cores' threads
    obstacle: str = ""  # what rules a kernel out, for the log
