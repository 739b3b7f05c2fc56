"""What makes a program faster on a CPU."""

from typing import NamedTuple

from rdide_jax._base.native import client

# Without a kernel, a generation is hundreds of tiny functions. XLA's older code generator compiles
# them in half the time, and they run as fast. Set on `benchmarks.first_result`.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


class Gains(NamedTuple):
    kernel: bool = False  # to be one native function
    in_turn: bool = False  # even without that, to do the runs of a batch one after another
    # The older code generator. A costly objective is compiled as the rest of the user's code is.
    quick: bool = False

    @property
    def options(self) -> dict[str, object] | None:
        """For the compiler, if the program is no kernel."""
        return client.known(_QUICK) if self.quick else None
