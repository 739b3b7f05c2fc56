"""Which runs the benchmark is made of, and where those of the rivals are kept."""

import json
from pathlib import Path
from typing import NamedTuple

from benchmarks.quality.meter import FUNCTIONS, Meter
from benchmarks.quality.rivals import RIVALS
from rdide_jax._cli.report import note

FIRST_INSTANCE = 101  # extended() is tuned on instances below 100
_STORED = Path(__file__).parent / "rivals.jsonl"
_DE = ("L-SHADE", "jSO", "ARRDE", "SciPy DE")


class Panel(NamedTuple):
    suite: str
    dimension: int
    reported: tuple[int, ...]  # budgets, in multiples of D
    instances: int
    rivals: tuple[str, ...]

    def meters(self, instance: int, budget: int) -> list[Meter]:
        size = self.dimension
        return [Meter(number, instance, size, budget * size, self.suite) for number in FUNCTIONS]


_LONG = (100, 1000, 10_000)
PANELS = {
    "5": Panel("bbob", 5, (10, 20, 40), 10, ("TPE", "SLSQP", "BIPOP-CMA-ES", "SciPy DE")),
    "10": Panel("bbob", 10, _LONG, 5, ("SLSQP", "BIPOP-CMA-ES", *_DE)),
    "20": Panel("bbob", 20, _LONG, 5, ("BIPOP-CMA-ES", "L-SHADE", "jSO", "ARRDE")),
    "40": Panel("bbob", 40, _LONG, 2, ("BIPOP-CMA-ES", "L-SHADE")),
    "sbox": Panel("sbox", 10, _LONG, 2, ("BIPOP-CMA-ES", "L-SHADE")),
    "affine": Panel("affine", 10, _LONG, 2, ("BIPOP-CMA-ES", "L-SHADE")),
    "mixint": Panel("mixint", 10, _LONG, 3, ("pycma", "SciPy DE")),
    "cec2022": Panel("cec2022", 10, _LONG, 2, ("L-SHADE", "ARRDE")),
    "largescale": Panel("largescale", 160, (100, 1000), 1, ("L-BFGS",)),
}


def rival_run(name: str, panel: Panel, instance: int, budget: int) -> list[list[int]]:
    """`Meter.reached` for each function. A run that is not yet stored is made, and added."""
    key = [name, panel.suite, panel.dimension, instance, budget]
    lines = _STORED.read_text().splitlines() if _STORED.exists() else []
    for stored_key, reached in map(json.loads, lines):
        if stored_key == key:
            return reached
    note(" ".join(map(str, key)))
    meters = panel.meters(instance, budget)
    for meter in meters:
        RIVALS[name](meter)
    reached = [meter.reached() for meter in meters]
    with _STORED.open("a") as file:
        print(json.dumps([key, reached], separators=(",", ":")), file=file)
    return reached
