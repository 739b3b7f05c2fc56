import csv
import json
import os
import pty
import subprocess
import sys

import pytest

import rdide_jax
from rdide_jax._cli import benchmark, solving, sweep
from rdide_jax._cli.main import main
from tests.support import ROOT

SMALL = ["--problems", "F1,f10", "--dimension", "2", "--runs", "4", "--max-evaluations", "3e3"]


def test_the_table_and_progress_on_a_terminal():
    controller, terminal = pty.openpty()
    command = [sys.executable, "-m", "rdide_jax", *SMALL]
    output = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, cwd=ROOT, check=True)
    assert b"] 100%" in os.read(controller, 10_000)
    os.close(controller), os.close(terminal)
    lines = output.stdout.decode().splitlines()
    assert lines[3].split()[:3] == ["F1", "sphere", "100%"] and lines[4].startswith("F10 rotated")
    assert "float32" in lines[-1] and "evaluations per second" in lines[-1]


def test_csv_and_json_agree(capsys):
    main([*SMALL, "--format", "json", "--precision", "float64"])
    captured = capsys.readouterr()
    report = json.loads(captured.out)
    assert (
        report["dtype"] == "float64" and report["evaluations_per_second"] > 0 and not captured.err
    )
    assert 500 < report["problems"][0]["mean_evaluations"] < 3000
    main([*SMALL, "--format", "csv", "--precision", "float64"])
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [float(row["mean_error"]) for row in rows] == [
        p["mean_error"] for p in report["problems"]
    ]


def test_extended_and_plots(tmp_path, capsys):
    assert main([*SMALL, "--config", "extended", "--seed", "1", "--plot", str(tmp_path)]) == 0
    assert "RDIDE (extended)" in capsys.readouterr().out
    assert sorted(p.name for p in tmp_path.iterdir()) == ["convergence.png", "crossover_rates.png"]


def test_the_benchmark_sweeps_until_memory_would_run_out(
    monkeypatch, capsys, tmp_path, no_callbacks
):
    """In lockstep, as on an accelerator. Runs that go in turn need hardly any memory."""
    monkeypatch.setattr(benchmark, "device_memory", lambda mesh: 300_000)
    monkeypatch.setattr(sweep, "_LONG_CALL", float("inf"))  # so that no clock decides
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main([*"benchmark --solve 0 --compare --format json --plot".split(), str(tmp_path)]) == 0
    captured = capsys.readouterr()
    report = json.loads(captured.out)
    rows = report["results"]
    assert [(row["runs"], row["contender"], row["evaluations"]) for row in rows] == [
        (runs, name, runs * 50 * 100) for runs in (1, 8) for name in ("limit", "published")
    ]
    limit, ours = (row["evaluations_per_second"] for row in rows[-2:])
    assert rows[-1]["share_of_limit"] == ours / limit and rows[-1]["peak_bytes"] > 8 * 50 * 10 * 4
    assert "memory" in report["sweep_ended"] and "] 100%" in captured.err
    assert (tmp_path / "throughput.png").exists()


def test_the_benchmark_leads_with_time_to_solution_beside_its_peers(capsys, lenient, monkeypatch):
    monkeypatch.setattr(benchmark, "_REPEATS", 1)
    peers = ["pagmo DE"] * (sys.platform == "linux") + ["evosax DE", "evosax CMA-ES"]
    flags = "benchmark --solve 4 --runs 2 --dimension 2 --population 5 --objective rastrigin"
    assert main([*flags.split(), "--compare", *(peer.split()[0] for peer in peers)]) == 0
    title, solving, _, second_title, swept, _ = capsys.readouterr().out.split("\n\n")
    solving, swept = (
        [[cell.strip() for cell in row.split("|")[1:4]] for row in text.splitlines()[2:]]
        for text in (solving, swept)
    )
    assert "10-D Rastrigin to 0.0001" in title and "2-D rastrigin, 5 members" in second_title
    assert [row[:2] for row in solving] == [["4", name] for name in ("published", *peers)]
    assert [row[2] for row in solving[:-1]] == ["100%"] * len(peers)  # CMA-ES needs restarts here
    assert [row[:2] for row in swept] == [["2", "limit"], ["2", "published"], ["2", "evosax"]]


def test_only_evaluations_up_to_the_target_count():
    task = solving.rastrigin(2)._replace(runs=8, evaluations_per_variable=1000)
    (row,) = solving.measure(task, ["published"], repeats=1, patience=1)
    options = {"max_evaluations": 2000, "target": 1e-4}
    runs = [rdide_jax.run(task.fn, [-5.12] * 2, 5.12, seed, **options) for seed in range(8)]
    assert 0 < row["share_solved"] == sum(bool(run.success) for run in runs) / 8 < 1
    assert row["evaluations"] == sum(int(run.nfev) for run in runs)


@pytest.mark.parametrize(
    ("rates", "ending", "compared"),
    [
        ([10, 8, 20], None, 64),  # a dip is no plateau
        ([10, 80, 85], None, 64),
        ([10, 80, 85, 70], "the rate levelled off", 64),
        ([1, 2, 3, 4], "a call took over 0.5 s", 64),
        ([0.001], "a call took over 0.5 s", 1),
    ],
)
def test_where_a_sweep_ends(rates, ending, compared):
    steps = [sweep.Step(8**i, rate, 0.01 * 8**i / rate, 8**i) for i, rate in enumerate(rates)]
    assert sweep.reason_to_stop(steps, memory=10**6) == ending
    assert sweep.runs_to_compare(steps) == compared


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--runs 0", "--runs"),
        ("--runs many", "'many'"),
        ("--problems F11", "F11"),
        ("--precision float16", "float16"),
        ("--fast", "--fast"),
        ("--budget 10 --problems F1", "minimum is 50"),
        ("--dimension 1 --problems F3", "minimum is 2 for F3"),
        ("benchmark --runs 0", "--runs"),
        ("benchmark --compare scipy", "'scipy'"),
        ("benchmark --compare evosax", "evosax, which is not installed"),
        ("benchmark --runs 2e9", "GB of memory"),
    ],
)
def test_a_bad_flag_gets_one_line(flags, named, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "evosax", None)
    with pytest.raises(SystemExit) as stopped:
        main(flags.split())
    captured = capsys.readouterr()
    assert stopped.value.code == 2 and not captured.out
    assert captured.err.count("\n") == 1 and named in captured.err
