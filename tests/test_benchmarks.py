"""The benchmarks' bookkeeping, and their commands at a small size. Nothing here is timed."""

import ioh
import numpy as np
import pytest

from benchmarks import manual
from benchmarks.quality.meter import Meter
from benchmarks.scoreboard.figures import Figure, verdict


def test_a_figure_has_the_error_of_its_runs_alone():
    assert Figure.of([[1, 3], [101, 103]])[:2] == pytest.approx((52, 0.5**0.5))


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (Figure(0.851, 0.03), "held"),
        (Figure(0.849, 0.03), "FELL"),
        (Figure(1.151, 0.03), "rose"),
        (Figure(1.151, 0.03, is_loss=True), "FELL"),
        (Figure(np.nan, np.nan), "FELL"),
        (Figure(0.1, 0.03, processor="another"), "other processor"),
    ],
)
def test_the_scoreboard_allows_three_standard_errors_of_the_difference(now, expected):
    assert verdict(now, Figure(1, 0.04)) == expected


def test_the_meter_counts_and_ignores_what_is_past_the_budget():
    meter = Meter(1, 1, 2, budget=3)
    best, east = ioh.get_problem(1, 1, 2).optimum.x, np.array([1, 0])
    meter([best + 30 * east, best + 2 * east])  # errors of 900 and 4
    meter([best + 0.9 * east, best])
    assert meter.hits == [2] * 7 + [3] * 4 and meter.finished


def test_measuring_ours_again_keeps_the_rows_of_the_peers(tmp_path, monkeypatch):
    monkeypatch.setattr(manual, "STORED", tmp_path)
    head = "| n | | gap |\n| - | - | - |\n"
    manual.store("a", head + "| 5 | ours | 1 |\n| 5 | peer | 2 |\n", keeps_rows=False)
    manual.store("a", head + "| 5 | ours | 3 |\n", keeps_rows=True)
    (page := tmp_path / "page.md").write_text("text\n\n<!-- stored: a -->\n| typed |\n\nmore\n")
    assert manual.tables_in(manual.written(page)) == [
        [["n", "", "gap"], ["5", "ours", "3"], ["5", "peer", "2"]]
    ]
    with pytest.raises(ValueError, match="columns of a have changed"):
        manual.store("a", "| other |\n", keeps_rows=True)
