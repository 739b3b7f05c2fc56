"""A seed gives the same run of `published()` in every release. Never record these again."""

import json

import jax
import pytest

import rdide_jax
from tests.pinned_runs import RUNS, record
from tests.support import ROOT

PINNED = json.loads((ROOT / "tests" / "pinned_runs.json").read_text())


@pytest.mark.parametrize("case", PINNED)
def test_the_run_is_the_one_recorded(case, optimised):
    config, name, dtype = case.split()
    with jax.enable_x64(dtype == "float64"):
        assert record(RUNS[name](config=getattr(rdide_jax, config)())) == PINNED[case]
