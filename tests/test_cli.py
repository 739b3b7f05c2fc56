import csv
import json
import os
import pty
import subprocess
import sys

import pytest

from rdide_jax._cli.paper import main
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
    ],
)
def test_a_bad_flag_gets_one_line(flags, named, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(flags.split())
    captured = capsys.readouterr()
    assert stopped.value.code == 2 and not captured.out
    assert captured.err.count("\n") == 1 and named in captured.err
