"""`compare`, and what is reported of its runs."""

import csv
import json
import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rdide_jax
from rdide_jax import Problem, rivals
from rdide_jax._cli.compare import _write_csv
from rdide_jax._cli.main import main
from rdide_jax._many.finished import Finished
from rdide_jax._run import stopping
from rdide_jax._study import statistics
from tests.imitation import an_accelerator
from tests.solvers import hill_climber
from tests.support import assert_identical, sphere

pytestmark = pytest.mark.any_device

ODD = "_a|b & $x^$ <i>\\ 100%\n../*"
CONFIGS = {
    "RDIDE": rdide_jax.published(8),
    ODD: hill_climber(),
    0.5: rdide_jax.published(8, scale_factor=0.01),
}
PROBLEMS = [
    Problem(lambda x: sphere(x - 1) - 3, [-5] * 3, 5, name="bowl", minimum=-3),
    Problem(lambda x: abs(x).sum() + 40, [-5] * 3, 5),
    Problem(lambda x: jnp.nan * x[0], [-5] * 3, 5, name=ODD, minimum=0),
]
OPTIONS = {"max_evaluations": 800, "progress": False}
SEEDS = range(12)


@pytest.fixture(scope="module")
def comparison():
    return rdide_jax.compare(CONFIGS, PROBLEMS, SEEDS, **OPTIONS)


def test_the_runs_are_those_of_run_many(comparison):
    assert comparison.configs == ("RDIDE", ODD, "0.5")
    assert comparison.problems == ("bowl", "problem 1", ODD)
    options = {"config": CONFIGS["RDIDE"], "max_evaluations": 800}
    alone = rdide_jax.run_many(PROBLEMS[:2], SEEDS, **options)
    assert_array_equal(comparison.results["RDIDE"].x[:2], alone.x)
    assert_array_equal(comparison.nfev[0, :2], alone.nfev)
    assert_array_equal(comparison.success[0, 0], alone.fun[0] == -3)
    assert_array_equal(comparison.errors[0, 0], alone.fun[0] + 3)
    best = min(result.fun[1].min() for result in comparison.results.values())
    assert_array_equal(comparison.errors[0, 1], alone.fun[1] - best)
    assert (comparison.errors[:, 2] == np.inf).all() and not comparison.success[:, 2].any()


def test_first_times_are_those_of_a_whole_history():
    found = rdide_jax.compare({"": CONFIGS["RDIDE"]}, PROBLEMS[:2], SEEDS, history=True, **OPTIONS)
    history, references = found.results[""].history, [-3, found.results[""].fun[1].min()]
    for problem, (targets, reference) in enumerate(zip(found.targets, references, strict=True)):
        reached = history.fun[problem, :, :, None] <= np.float32(reference + targets)
        exact = np.where(reached, history.nfev[problem, :, :, None], np.inf).min(axis=1)
        ours = found.evaluations[0, problem]
        assert 0.2 < np.isfinite(exact).mean() < 1
        assert (exact <= ours).all() and (ours <= exact * (1.06 if problem else 1)).all()


def test_memory_does_not_grow_with_the_budget(monkeypatch):
    sizes, add = [], Finished.add

    def measured(finished, index, piece):
        sizes.append(sum(part.size for part in jax.tree.leaves(piece)) / len(piece.nfev))
        add(finished, index, piece)

    monkeypatch.setattr(Finished, "add", measured)
    for budget in (800, 10**9):
        options = {"max_evaluations": budget, "target": 50, "progress": False}
        rdide_jax.compare({"": CONFIGS["RDIDE"]}, PROBLEMS[:1], SEEDS, **options)
    assert len(sizes) >= 2 and len(set(sizes)) == 1


@pytest.mark.cpu_only
def test_runs_that_take_over_a_lane_on_an_accelerator_keep_their_own_times():
    def times():
        options = OPTIONS | {"target": -2.99, "chunk_size": 2, "devices": jax.devices()[:1]}
        return rdide_jax.compare({"": CONFIGS["RDIDE"]}, PROBLEMS[:1], SEEDS, **options).evaluations

    expected = times()
    with an_accelerator():
        assert_array_equal(times(), expected)


def test_known_values_reach_their_targets_at_no_cost():
    problem = replace(PROBLEMS[0], x0=[1.25] * 3, x0_values=-3)
    found = rdide_jax.compare({"": CONFIGS["RDIDE"]}, [problem], [0], **OPTIONS)
    assert found.success.all() and (found.evaluations == 0).all()


def test_marks_and_ranks(comparison):
    assert comparison.marks[:, 0].tolist() == ["", "=", "-"]
    assert comparison.marks[:, 2].tolist() == ["", "=", "="]
    assert_allclose(comparison.ranks, np.mean([[1.5, 1.5, 3], [1, 2, 3], [2, 2, 2]], axis=0))


def test_holm_stops_at_its_first_miss():
    # The thresholds are 0.0125, 0.0167, 0.025 and 0.05.
    found = statistics.holm(np.array([[0.04, 0.016], [0.012, 0.03]]))
    assert found.tolist() == [[False, True], [True, False]]


@pytest.mark.parametrize("is_paired", [False, True])
def test_the_tests_are_scipys_with_holms_correction_for_each_problem(is_paired):
    shifts = np.linspace(-1.5, 1.5, 4 * 9).reshape(9, 4).T * [[0], [1], [1], [1]]
    losses = np.exp(np.random.default_rng(0).normal(shifts[..., None], 1, (4, 9, 20)))
    p_values = stats.mannwhitneyu(losses[1:], losses[:1], axis=2).pvalue
    if is_paired:
        p_values = stats.wilcoxon(np.log(losses[1:] / losses[:1]), axis=2).pvalue
    order = np.sort(p_values, axis=0)
    adjusted = np.maximum.accumulate(order * [[3], [2], [1]])
    decided = p_values <= np.where(adjusted <= 0.05, order, 0).max(axis=0)
    assert 0 < decided.sum() < (p_values < 0.05).sum()
    expected = np.where(decided, np.where(shifts[1:] < 0, "+", "-"), "=")
    assert_array_equal(statistics.marks(losses, [is_paired] * 9)[1:], expected)
    p_value = stats.friedmanchisquare(*np.median(losses, axis=2)).pvalue
    assert statistics.friedman(losses)[1] == pytest.approx(p_value)


def test_whoever_wins_every_run_is_marked_or_the_table_says_why_not():
    wins = np.arange(10.0).reshape(2, 1, 5)
    assert (statistics.marks(np.tile(wins, (1, 7, 1)), [False] * 7)[1] == "-").all()
    scales = np.logspace(-7, 7, 15, dtype=np.float32)
    configs, problem = {"a": CONFIGS["RDIDE"], "b": CONFIGS[0.5]}, replace(PROBLEMS[1], fn=_scaled)
    for runs, mark in [(15, "-"), (6, "-"), (5, "=")]:
        each = replace(problem, args=(scales[:runs],), args_per_run=True)
        found = rdide_jax.compare(configs, [each], range(runs), **OPTIONS)
        assert (found.errors[0] < found.errors[1]).all() and found.marks[1] == mark
        assert ("So few runs can decide nothing" in str(found)) == (mark == "=")


def _scaled(x, scale):
    return scale * (1 + sphere(x))


def test_neither_a_tiny_scale_nor_a_minimum_that_is_too_high_solves_a_problem():
    problems = {
        "tiny": Problem(lambda x: 1e-12 * sphere(x), [-5] * 3, 5, minimum=0),
        "high": Problem(sphere, [-5] * 3, 5, minimum=50),
    }
    configs = {"a": CONFIGS["RDIDE"], "b": CONFIGS[0.5]}
    with pytest.warns(RuntimeWarning, match="On high, .* below the minimum of 50") as warned:
        found = rdide_jax.compare(configs, problems, SEEDS, **OPTIONS)
    assert [one.filename for one in warned] == [__file__] and str(warned[0].message) in str(found)
    assert (found.nfev == 800).all() and found.marks[1].tolist() == ["-", "-"]
    assert found.success[0, 0].mean() > 0.5 and not found.success[1, 0].any()


def test_a_built_in_problem_is_studied_in_float64_and_stops_at_its_last_target():
    def study(**dtype):
        problems = [rdide_jax.problems.make("F1", 3, 0, **dtype)]
        return rdide_jax.compare({"": rdide_jax.published(20)}, problems, SEEDS, progress=False)

    found = study()
    assert found.results[""].x.dtype == np.float64 and not jax.config.jax_enable_x64
    assert found.success.all() and found.nfev.max() < 5000
    assert study(dtype=jnp.float32).results[""].x.dtype == np.float32


def test_one_seed_and_ties_decide_nothing():
    same = dict.fromkeys("abc", CONFIGS["RDIDE"])
    found = rdide_jax.compare(same, {"p": PROBLEMS[0], "q": PROBLEMS[1]}, [0], **OPTIONS)
    assert (found.marks[1:] == "=").all() and found.ranks.tolist() == [2, 2, 2]
    assert "median error of 1 run." in str(found) and "nan" not in str(found)


def test_runs_that_reach_the_target_tie_however_far_below_it_they_land():
    configs = {"slow": CONFIGS["RDIDE"], "wide": rdide_jax.published(400)}
    found = rdide_jax.compare(configs, PROBLEMS[:1], SEEDS, target=20, **OPTIONS)
    assert found.errors[1].mean() < found.errors[0].mean() / 4
    assert found.marks[1] == "=" and str(found).count("solved (100%)") == 2


def test_a_lucky_draw_wins_nothing():
    noisy = Problem(
        lambda x, key: sphere(x) + jax.random.normal(key), [-5] * 3, 5, noisy=True, minimum=0
    )
    found = rdide_jax.compare({"": CONFIGS["RDIDE"]}, [noisy], SEEDS, **OPTIONS)
    result = found.results[""]
    assert (found.nfev == 800).all() and not found.success.any()
    misses = found.errors[0] - jax.vmap(jax.vmap(sphere))(result.x)
    assert abs(misses).max() < 0.2
    # Each run has draws of its own, so their errors average out.
    assert misses.std() > 0.5 / 16 and abs(misses.mean()) < 3 / 16 / len(SEEDS) ** 0.5
    assert np.isinf(found.evaluations[..., found.targets[0] < 1e-2]).all()


def test_constraints_pytrees_instances_and_the_polish():
    shifts = np.arange(4.0, dtype=np.float32)
    problem = Problem(
        lambda x, shift: sphere(x["w"]) + 100 * shift,
        {"w": [-1, -1]},
        1,
        (shifts,),
        args_per_run=True,
        constraints=lambda x, shift: shift / 2 - x["w"][0],
    )
    configs = {"a": CONFIGS["RDIDE"], "b": CONFIGS[0.5]}
    found = rdide_jax.compare(configs, [problem] * 2, range(4), polish=True, **OPTIONS)
    assert found.problems == ("problem 0", "problem 1")
    assert (found.errors[..., :2] < 1e-3).all() and (found.errors[..., 3] == np.inf).all()
    assert np.isfinite(found.evaluations[:, :, 0, 25]).all()  # which only the polish reaches in b


def test_names_stay_text(comparison):
    name = ODD.replace("\n", " ")
    assert str(comparison).count(name) == 2 and "failed (0%)" in str(comparison)
    rows = [line for line in comparison.to_markdown().splitlines() if line.startswith("|")]
    cells = [re.split(r"(?<!\\)\|", line)[1:-1] for line in rows]
    assert {len(row) for row in cells} == {4}
    assert re.sub(r"\\(.)", r"\1", cells[0][2]).strip() == name
    assert not re.search(r"[_|&$<>*]", re.sub(r"\\.", "", cells[0][2]))
    escaped = r"\_a\textbar{}b \& \$x\textasciicircum{}\$ \textless{}i\textgreater{}"
    assert comparison.to_latex().count(escaped + r"\textbackslash{} 100\% ../{*}") == 2


def test_no_name_becomes_a_formula_or_a_ligature(comparison, capsys):
    named = replace(comparison, configs=("=1+1", "``a'',,\"!`", "@b"))
    _write_csv(named)
    rows = csv.DictReader(capsys.readouterr().out.splitlines(keepends=True))
    assert {row["config"] for row in rows} == {"'=1+1", named.configs[1], "'@b"}
    assert not re.search("[`'\"]|,,", named.to_latex().partition("tabular")[2])


def test_a_function_in_two_dimensions_has_one_id(tmp_path):
    problems = [
        Problem(sphere, [-5] * size, 5, name=name) for name in ("f3 a", "f7 b") for size in (2, 3)
    ]
    rdide_jax.compare({"": CONFIGS["RDIDE"]}, problems, [0], **OPTIONS).to_iohanalyzer(tmp_path)
    found = [json.loads(file.read_text()) for file in sorted(tmp_path.rglob("*.json"))]
    assert [(own["function_id"], own["function_name"]) for own in found] == [
        (3, "f3 a"),
        (7, "f7 b"),
    ]
    assert [scenario["dimension"] for own in found for scenario in own["scenarios"]] == [2, 3] * 2
    assert len(list(tmp_path.rglob("*.dat"))) == 4


def test_the_data_frame(comparison):
    frame = comparison.to_pandas().set_index(["config", "problem", "run"])
    assert len(frame) == 3 * 3 * 12 and frame.index.is_unique
    row = frame.loc[ODD, "bowl", 5]
    assert row.error == comparison.errors[1, 0, 5] == row.fun + 3 and row.dimension == 3


def test_the_files_for_iohanalyzer(comparison, tmp_path):
    comparison.to_iohanalyzer(tmp_path / "out")
    files = sorted(tmp_path.rglob("*.json"))
    assert len(files) == 9 and {file.parent.parent for file in files} == {tmp_path / "out"}
    description = json.loads(files[3].read_text())
    assert (description["algorithm"]["name"], description["function_name"]) == (ODD, "bowl")
    (scenario,) = description["scenarios"]
    blocks = (files[3].parent / scenario["path"]).read_text().split("evaluations raw_y\n")[1:]
    for run, (block, entry) in enumerate(zip(blocks, scenario["runs"], strict=True)):
        nfev, errors = np.loadtxt(block.splitlines()).T
        assert nfev[0] == 1 and nfev[-1] == entry["evals"] == comparison.nfev[1, 0, run]
        assert errors[-1] == entry["best"]["y"] == comparison.errors[1, 0, run]
        assert nfev[errors <= 1e-2][0] == comparison.evaluations[1, 0, run, 20]
    with pytest.raises(FileExistsError, match="not an empty folder"):
        comparison.to_iohanalyzer(tmp_path / "out")


def test_the_ecdf(comparison, tmp_path):
    figure = rdide_jax.plot_ecdf(comparison, problems=["bowl"])
    figure.savefig(tmp_path / "ecdf.png")
    for line, times in zip(figure.axes[0].lines, comparison.evaluations[:, 0], strict=True):
        grid, shares = line.get_data()
        assert_allclose(shares, (times.reshape(-1, 1) <= grid).mean(axis=0))
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert labels == [ODD.replace("\n", " "), "RDIDE", "0.5"]
    pyplot.close(figure)
    with pytest.raises(ValueError, match="problems must be a list of"):
        rdide_jax.plot_ecdf(comparison, problems=["bowls"])


def test_a_study_goes_on_from_its_checkpoint_and_can_grow(comparison, tmp_path, monkeypatch):
    runs, add, options = [], Finished.add, OPTIONS | {"checkpoint": tmp_path}

    def counted(finished, index, piece):
        runs.extend(piece.nfev)
        add(finished, index, piece)
        if len(runs) == 4 * len(SEEDS):
            raise KeyboardInterrupt

    monkeypatch.setattr(Finished, "add", counted)
    with pytest.raises(KeyboardInterrupt) as ended:
        rdide_jax.compare(dict(list(CONFIGS.items())[:2]), PROBLEMS, SEEDS, **options)
    for so_far in (ended.value.partial_result, loaded := rdide_jax.load(tmp_path)):
        assert set(so_far) == {"RDIDE", ODD}
        assert_identical(so_far["RDIDE"], comparison.results["RDIDE"])
    first, *others = ended.value.partial_result[ODD]
    assert_identical(loaded[ODD].x, (first.x, *others))
    assert_array_equal(first.x, comparison.results[ODD].x[0])
    found = rdide_jax.compare(CONFIGS, PROBLEMS, SEEDS, **options)
    assert len(runs) == 9 * len(SEEDS)  # none is made again
    assert_array_equal(found.evaluations, comparison.evaluations)
    assert str(found) == str(comparison)
    with pytest.raises(ValueError, match="belongs to a different problem"):
        rdide_jax.compare(
            CONFIGS, [replace(PROBLEMS[0], minimum=-3.0001), *PROBLEMS[1:]], SEEDS, **options
        )


def test_all_get_the_least_default_budget_and_progress_is_shown(capsys, monkeypatch):
    monkeypatch.setattr(stopping, "_PER_VARIABLE", 27)
    found = rdide_jax.compare({"a": CONFIGS[ODD], "b": CONFIGS["RDIDE"]}, PROBLEMS[1:], SEEDS)
    assert (found.nfev == 80).all() and capsys.readouterr().err.endswith("100%\n")


@pytest.mark.parametrize(
    ("configs", "problems", "message"),
    [
        ([rivals.jde()], PROBLEMS, "configs must be a dict"),
        ({1: None, "1": None}, PROBLEMS, "must differ as text"),
        ({"a": None, "b": rivals.jde}, PROBLEMS, r"(?s)config must be.*about configs\['b'\]"),
        (CONFIGS, PROBLEMS[0], "problems must be a list"),
        (CONFIGS, [Problem(jnp.cos, [0, 0], 1, objectives=2)], "compare ranks runs by a single"),
        (CONFIGS, [Problem(sphere, [0], 1, minimum=np.nan)], "minimum=nan is out of range"),
    ],
)
def test_a_mistake_is_refused_before_any_run(configs, problems, message, monkeypatch):
    monkeypatch.setattr("rdide_jax._api.many.pieces", None)
    with pytest.raises((TypeError, ValueError), match=message):
        rdide_jax.compare(configs, problems, SEEDS)


def test_the_command(tmp_path, capsys):
    flags = "--suite paper --functions 1 --dimension 2 --runs 3 --format csv".split()
    outputs = "--plot", str(tmp_path / "a/e.pdf"), "--iohanalyzer", str(tmp_path / "ioh")
    assert main(["compare", "cde3", "tests.solvers:hill_climber", *flags, *outputs]) == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert [row["config"] for row in rows] == ["cde3"] * 3 + ["tests.solvers:hill_climber"] * 3
    assert rows[0]["problem"] == "F1 sphere" and float(rows[0]["error"]) <= 1e-8
    assert (tmp_path / "a/e.pdf").exists() and len(list(tmp_path.rglob("*.dat"))) == 2
    for words, message in [
        (["shad"], "'shad' is neither"),
        (["jde", "--functions", "25"], "bbob has only 24"),
        (["jde", "--plot", "a.txt"], "--plot must be"),
        (["jde", *outputs], "not an empty folder"),
    ]:
        with pytest.raises(SystemExit):
            main(["compare", *words])
        assert message in capsys.readouterr().err


def test_the_paper_command_writes_everything(tmp_path, capsys, lenient):
    flags = "--dimension 2 --runs 3 --problems F4 F1 --algorithms CDE-3 --no-rotation".split()
    assert main(["paper", *flags, "--out", str(tmp_path)]) == 0
    pyplot.close("all")
    text = capsys.readouterr().out
    assert text == (tmp_path / "report.md").read_text(encoding="utf-8")
    assert re.search(r"\| CDE-3 +\| 2 of 2 +\| 0 / 2 / 0", text)
    rows = list(csv.reader((tmp_path / "results.csv").read_text().splitlines()))
    assert [row[:3] for row in rows[1:3]] == [["2", "F1", "CDE-3"], ["2", "F1", "RDIDE"]]
    assert len(list(tmp_path.glob("*.png"))) == 2
