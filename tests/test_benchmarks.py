"""The benchmarks' bookkeeping, and their commands at a small size. Nothing here is timed."""

import json

import ioh
import numpy as np

from benchmarks.paper import tables
from benchmarks.quality.meter import Meter
from tests.support import ROOT, python


def test_holm():
    # The thresholds are 0.0125, 0.0167, 0.025 and 0.05, and the first miss ends it.
    assert tables.holm({"a": 0.012, "b": 0.016, "c": 0.03, "d": 0.04}) == {"a", "b"}


def test_verdicts_point_the_right_way():
    errors = {"RDIDE": 1, "better": 0, "worse": 2, "same": 1}
    results = {(2, "F1", name): np.full(20, error) for name, error in errors.items()}
    assert list(tables.verdicts(results, lambda runs: runs).values()) == ["+", "-", "="]


def test_the_meter_counts_and_ignores_what_is_past_the_budget():
    meter = Meter(1, 1, 2, budget=3)
    best, east = ioh.get_problem(1, 1, 2).optimum.x, np.array([1, 0])
    meter([best + 30 * east, best + 2 * east])  # errors of 900 and 4
    meter([best + 0.9 * east, best])
    assert meter.hits == [2] * 7 + [3] * 4 and meter.finished


def test_the_paper_command_writes_everything_and_goes_on(tmp_path):
    flags = "--dimension 2 --runs 3 --problems F1 F10 --algorithms jDE RDIDE --no-rotation"
    command = [
        "-m",
        "benchmarks.paper",
        *flags.split(),
        "--out",
        tmp_path,
        "--csv",
        tmp_path / "out.csv",
    ]
    first = python(*command)
    assert first.returncode == 0, first.stderr
    lines = (tmp_path / "out.csv").read_text().splitlines()
    assert lines[0] == (ROOT / "benchmarks/paper/data/published_results.csv").read_text().split()[0]
    assert [line.split(",")[2] for line in lines[1:]] == ["jDE", "RDIDE"] * 2
    assert len(list((tmp_path / "no-rotation").glob("*.png"))) == 2
    lost, kept = sorted((tmp_path / "pieces").iterdir())
    lost.unlink()
    written = kept.stat().st_mtime_ns
    assert python(*command).stdout == first.stdout and kept.stat().st_mtime_ns == written


def test_the_throughput_command_sweeps_and_skips_a_missing_peer(tmp_path):
    script = """if True:
        import runpy, sys
        sys.modules["mutax"] = None
        runpy.run_module("benchmarks.throughput", run_name="__main__")
    """
    flags = "--runs 1 2 --generations 5 --repeats 1 --contenders limit published mutax scipy"
    process = python("-c", script, *flags.split(), "--out", tmp_path)
    assert process.returncode == 0 and "skipping mutax" in process.stderr, process.stderr
    rows = json.loads((tmp_path / "throughput.json").read_text())["results"]
    expected = [(runs, name) for runs in (1, 2) for name in ("limit", "published", "scipy")]
    assert [(row["runs"], row["contender"]) for row in rows] == expected
    assert (tmp_path / "throughput.png").exists()
