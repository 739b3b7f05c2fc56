import contextlib
import gc
import logging
import os
from pathlib import Path

import hypothesis
import jax
import pytest

from rdide_jax._batch import calling
from rdide_jax._jax import client
from tests import imitation, quick_compiling
from tests.support import SETUPS

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_platforms", os.environ.get("JAX_PLATFORMS") or "cpu")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(500_000, 20, 100)  # tracing makes many objects, and few cycles
quick_compiling.switch(on=True)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--as-accelerator",
        action="store_true",
        help="run only the tests marked any_device, on an accelerator's path",
    )


@pytest.fixture(autouse=True, scope="session")
def _device(request):
    is_imitated = request.config.getoption("--as-accelerator")
    with imitation.an_accelerator() if is_imitated else contextlib.nullcontext():
        yield


@pytest.fixture
def accelerator():
    """For one test, the CPU goes an accelerator's way."""
    with imitation.an_accelerator():
        yield


@pytest.fixture(params=SETUPS, ids=str)
def setup(request):
    """Both configurations, in both precisions, alone and under jit and vmap."""
    if request.param.dtype == "float64":
        request.getfixturevalue("x64")
    return request.param


@pytest.fixture(params=SETUPS[::2], ids=lambda setup: setup.name)
def config(request):
    return request.param.config


@pytest.fixture
def x64():
    # Not the context manager, which the threads that run callbacks would not see.
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def optimised():
    """Compile as for users, here and in `support.python`. For bits, memory and long runs."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Those tests go first and together, because a change of setting drops all that is compiled."""
    if config.getoption("--as-accelerator"):
        has = lambda item, mark: item.get_closest_marker(mark) is not None
        items[:] = [item for item in items if has(item, "any_device") and not has(item, "cpu_only")]
    items.sort(key=lambda item: "optimised" not in getattr(item, "fixturenames", ()))
    for item in items:  # those of one file share programs, so one process runs them
        is_optimised = "optimised" in getattr(item, "fixturenames", ())
        item.add_marker(pytest.mark.xdist_group(item.path.stem + "_optimised" * is_optimised))


def pytest_collection_finish():
    gc.freeze()  # so that no collection goes through the imported modules again


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    quick_compiling.switch(on="optimised" not in getattr(item, "fixturenames", ()))


@pytest.fixture
def lenient():
    """For other people's code, which is not written for strict promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with each program that XLA compiles."""
    seen, listening = [], [True]

    def listen(event, duration, **_):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening.clear()


@pytest.fixture
def ways(caplog):
    """A function that lists how runs have been compiled for a CPU. In lockstep, none is listed."""
    _forget_programs()
    caplog.set_level(logging.INFO, "rdide_jax")
    yield lambda: [record.way for record in caplog.records if hasattr(record, "way")]
    _forget_programs()


@pytest.fixture
def no_callbacks(monkeypatch, ways):
    """As if JAX had dropped its experimental callback, so that a batch goes in lockstep."""
    monkeypatch.setattr(client, "buffer_callback", lambda: None)


def _forget_programs():
    calling._jitted.cache_clear()


@pytest.fixture(autouse=True, scope="module")
def _free_programs():
    """Each compiled kernel holds memory maps, of which Linux allows a process about 65,000."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
