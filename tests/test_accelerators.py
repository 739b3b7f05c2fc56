"""The accelerator's program: what it holds, and its results when a CPU runs it."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import xla_bridge

import rdide_jax
from benchmarks import waiting
from benchmarks.gpu_counts import generation_costs, marked_sphere
from rdide_jax._jax import client
from rdide_jax._jax.cost import operations
from rdide_jax._many import chunk
from rdide_jax._many.refill import refilled
from tests.support import BOX, NO_FUSED_ROUNDING, PUBLISHED, Spy, assert_identical, farthest

SEEDS = np.arange(8, dtype=np.int32)
_ANYWHERE = [jax.export.DisabledSafetyCheck.platform()]


def batch_of_runs(fn, config, dimension=10, **options):
    def run(seed):
        result = rdide_jax.run(fn, [-2.0] * dimension, 2, key=seed, config=config, **options)
        rows = result.history and (result.history.nfev, result.history.fun)
        return result.x, result.fun, result.nfev, result.status, result.state.population, rows

    return jax.jit(jax.vmap(run))


def as_on_a_gpu(program, options=None):
    """The program that is lowered for CUDA, compiled by the CPU's compiler."""
    exported = jax.export.export(program, platforms=["cuda"], disabled_checks=_ANYWHERE)(SEEDS)
    return jax.jit(exported.call).lower(SEEDS).compile(options)


@pytest.mark.parametrize(
    ("config", "platforms", "allowed"),
    [
        (rdide_jax.published(300), ["cuda", "rocm", "tpu"], set()),
        (rdide_jax.extended(254), ["cuda", "rocm", "tpu"], {"dot_general"}),
        (rdide_jax.extended(300, schedule=["fast"]), ["cuda"], {"sort", "dot_general"}),
        (rdide_jax.costly(2), ["cuda", "rocm", "tpu"], {"sort", "dot_general"}),
    ],
    ids=["published", "extended", "large", "costly"],
)
def test_lowers_for_accelerators_without_callbacks_or_64_bits(config, platforms, allowed):
    program = batch_of_runs(farthest, config, target=1e-5)
    text = jax.export.export(program, platforms=platforms)(SEEDS).mlir_module()
    assert "stablehlo.while" in text
    costly = r"stablehlo\.(custom_call|send|recv|infeed|outfeed|sort|dot_general)"
    assert set(re.findall(costly, text)) == allowed
    # A GPU or TPU would otherwise round the products' inputs to fewer bits.
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    # Attributes, such as a padding, are 64-bit whatever the arithmetic.
    arithmetic = re.sub(r"= dense<[^>]*> : tensor<[\dx]*i64>(?=[,}])", "", text)
    assert not re.search(r"tensor<[\dx]*(f64|u?i64)>", arithmetic)


def test_blocks_give_the_results_of_single_generations(config, no_callbacks):
    options = {"max_evaluations": 2990, "target": 1e-4, "history": 3}
    program = batch_of_runs(farthest, config, 3, **options)
    expected = program.lower(SEEDS).compile(NO_FUSED_ROUNDING)(SEEDS)
    assert len(set(np.asarray(expected[2]))) > 2  # so runs end inside blocks
    assert_identical(as_on_a_gpu(program, NO_FUSED_ROUNDING)(SEEDS), expected)


def test_whole_blocks_stop_at_each_runs_own_budget():
    def run(seed):
        lower = jnp.full(3, jnp.where(seed == 2, 3.0, -2.0))  # one run's bounds are reversed
        result = rdide_jax.run(farthest, lower, 2, key=seed, max_evaluations=750 + 249 * seed)
        return result.x, result.fun, result.nfev, result.status, result.state.crossover

    program = jax.jit(jax.vmap(lambda seed: jax.tree.leaves(run(seed))))
    expected = program(SEEDS)
    assert list(expected[2]) == [750, 950, 0, 1450, 1700, 1950, 2200, 2450]
    assert_identical(as_on_a_gpu(program)(SEEDS), expected)


def test_whole_blocks_stop_at_the_end_of_a_segment(request):
    run = lambda **options: rdide_jax.run(farthest, [-1] * 3, 1, 0, max_evaluations=9000, **options)
    expected, seen = run(), []
    request.getfixturevalue("accelerator")
    assert_identical(run(max_seconds=1e6).state, expected.state)
    run(callback=lambda result: seen.append(int(result.nit)))
    assert (np.diff(seen) == 1).all() and seen[-1] == 179


def test_published_seldom_makes_the_host_wait(optimised):
    program = batch_of_runs(marked_sphere, rdide_jax.published(), max_evaluations=2000)
    compiled = as_on_a_gpu(program)
    costs = generation_costs(compiled.as_text())
    assert costs["waits"] == 1 / 16 and 5 < costs["launches"] <= 28
    np.testing.assert_allclose(compiled(SEEDS)[1], program(SEEDS)[1], rtol=1e-5)


def test_the_runs_of_a_batch_do_not_wait_for_each_others_searches():
    assert 1 < waiting.points_for_each_that_counts(rdide_jax.extended(50), runs=8) < 1.2


def test_most_evaluations_count_when_ended_runs_hand_on_their_lanes():
    share = waiting.share_that_counts(
        rdide_jax.published(20), waiting.rastrigin, runs=128, lanes=16
    )
    assert 0.7 <= share < 1


@pytest.mark.parametrize("lanes", [1, 5])
def test_a_run_that_takes_over_a_lane_is_the_run_alone(lanes, monkeypatch, request):
    shifts = np.linspace(-0.5, 0.5, 23, dtype=np.float32)
    problem = rdide_jax.Problem(lambda x, s: farthest(x - s), *BOX, (shifts,), args_per_run=True)
    options = {"config": PUBLISHED, "max_evaluations": 700, "target": 3e-3, "history": 4}
    launch = partial(rdide_jax.run_many, [problem], range(23), keep_state=True, **options)
    expected, refills = launch(), []
    assert 0 < expected.success.mean() < 1
    request.getfixturevalue("accelerator")
    monkeypatch.setattr(chunk, "refilled", lambda *a: refills.append(a[-1]) or refilled(*a))
    assert_identical(launch(chunk_size=lanes, devices=jax.devices()[:2]), expected)
    assert refills == [lanes]


def test_the_work_of_a_generation_is_linear_in_its_batch():
    def work(size):
        state = jax.eval_shape(
            lambda: rdide_jax.init([0] * 3, 1, 0, config=rdide_jax.extended(size))
        )
        return operations(
            jax.make_jaxpr(lambda state: rdide_jax.step(farthest, state))(state).jaxpr
        )

    assert 5 < work(5000) / work(500) < 11


def test_a_costly_objective_is_not_evaluated_past_the_end(accelerator):
    spy = Spy(farthest)
    result = rdide_jax.run(spy, [-1, -1], 1, key=0, target=1e-3)
    assert result.success and result.nit % 16 != 15 and len(spy.seen) == result.nfev

    def loop_lengths(fn):
        text = str(jax.make_jaxpr(batch_of_runs(fn, rdide_jax.published()))(SEEDS))
        return re.findall(r"length=(\d+)", text)

    layer = lambda x: jnp.tanh(jnp.ones((300, 300)) @ jnp.resize(x, 300)).sum()
    assert "16" in loop_lengths(farthest) and "16" not in loop_lengths(layer)


def test_the_count_on_a_worked_program():
    program = """
%root (p: f32[4]) -> f32[4] {
  ROOT %r = f32[4]{0} cbrt(%p)
}
%inner (t: (f32[4])) -> (f32[4]) {
  %a = f32[4]{0} fusion(%x), kind=kLoop, calls=%root
  %b = (u8[2,3]{1,0}, pred[]) copy(%y)
}
%test (t: (f32[4])) -> pred[] {
  ROOT %c = pred[] fusion(%t), kind=kLoop, calls=%other
}
%outer (t: (f32[4])) -> (f32[4]) {
  %w = (f32[4]{0}) while(%t), condition=%none, body=%inner, x={"known_trip_count":{"n":"4"}}
}
ENTRY %main (p: f32[4]) -> f32[4] {
  %w = (f32[4]{0}) while(%p), condition=%test, body=%outer
}
"""
    assert generation_costs(program) == {"launches": 9 / 4, "waits": 1 / 4, "bytes": 93 / 4}


def test_run_many_sizes_its_own_chunks_for_extended(accelerator):
    options = {"config": rdide_jax.extended(), "target": 1e-3, "devices": jax.devices()[:1]}
    assert rdide_jax.run_many([rdide_jax.Problem(farthest, *BOX)], SEEDS, **options).success.all()


def test_an_operation_may_have_hundreds_of_inputs():
    fn = jax.jit(lambda x, *parts: farthest(x) + jnp.concatenate(parts).sum())
    args = (np.zeros(64, np.float32),) * 200
    assert rdide_jax.run(fn, *BOX, 0, args=args, config=PUBLISHED, target=1e-3).success


def test_a_rotation_keeps_its_precision_unless_the_user_has_chosen_one(accelerator, lenient):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0].astype(np.float32)
    fn = lambda x: jnp.sum((rotation @ x - 1) ** 2)

    def true_values():
        program = batch_of_runs(fn, PUBLISHED, 4, target=1e-8)
        return np.sum((np.asarray(program(SEEDS)[0]) @ rotation.T - 1) ** 2, axis=1)

    assert np.median(true_values()) < 1.1e-8
    with jax.default_matmul_precision("tensorfloat32"):
        assert np.median(true_values()) > 5e-8


def test_constraints_and_evosax_ask_for_full_precision_too(lenient):
    from evosax.algorithms import CMA_ES

    limits = {"constraints": lambda x: jnp.ones((2, 10)) @ x, "equalities": lambda x: x @ x}
    program = batch_of_runs(farthest, rdide_jax.rivals.from_evosax(CMA_ES, 8), **limits)
    text = program.trace(SEEDS).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) > 3 and all("HIGHEST" in line for line in products)


def test_an_archive_does_not_depend_on_the_order_of_a_scatter(monkeypatch):
    at = type(jnp.zeros(1).at[0])
    forwards = at.set

    def backwards(self, values, **options):
        if getattr(self.index, "ndim", 0) != 1:
            return forwards(self, values, **options)
        reversals.append(values)
        return forwards(self.array.at[self.index[::-1]], values[::-1], **options)

    config, reversals = rdide_jax.rivals.shade(20), []
    run = lambda: rdide_jax.run(farthest, *BOX, 0, config=config, max_evaluations=600).state.memory
    expected = run()
    monkeypatch.setattr(at, "set", backwards)
    assert_identical(run(), expected)
    assert reversals


def test_progress_needs_no_cpu_backend(monkeypatch, capsys):
    def only_a_gpu(*given, backend=None, **named):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices(*given, backend=backend, **named)

    local_devices = xla_bridge.local_devices
    monkeypatch.setattr(xla_bridge, "local_devices", only_a_gpu)
    monkeypatch.setattr(client, "buffer_callback", lambda: None)
    jax.block_until_ready(batch_of_runs(farthest, PUBLISHED, progress=True, target=1e-3)(SEEDS))
    assert capsys.readouterr().err.endswith("100%\n")
