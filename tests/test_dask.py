"""`run_python` on a real cluster, whose workers are processes on this machine."""

import contextlib
import os
import subprocess
import sys

import dask
import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster

import rdide_jax
from tests.support import BOX, assert_identical, environment

OPTIONS = {"key": 0, "config": rdide_jax.published(6), "max_evaluations": 30}


@pytest.fixture
def client(tmp_path):
    """It has a worker to spare, since a client waits for ever if Dask fails to restart one."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.scheduler.allowed-failures": 0}))
        # The scheduler serves HTTP even so, by default on a port that may be taken.
        quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        cluster = stack.enter_context(
            LocalCluster(
                n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
            )
        )
        flags = "--no-nanny --no-dashboard --host 127.0.0.1 --dashboard-address 127.0.0.1:0"
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += [*flags.split(), "--local-directory", tmp_path]
        for _ in range(2):
            stack.callback(stack.enter_context(subprocess.Popen(command, env=environment())).kill)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client


def test_a_worker_that_dies_loses_no_finished_generation(client, tmp_path):
    points, life = [], tmp_path / "life"
    serial = rdide_jax.run_python(lambda x: points.append(x) or x @ x, *BOX, **OPTIONS)
    fatal = points[20]
    life.touch()

    def fn(x):
        if np.array_equal(x, fatal) and life.exists():
            life.unlink()
            os._exit(1)
        return x @ x

    with pytest.raises(KilledWorker) as caught:
        rdide_jax.run_python(fn, *BOX, map=client.map, **OPTIONS)
    partial = caught.value.partial_result
    assert partial.nfev == 18
    resumed = rdide_jax.resume_python(fn, partial.state, map=client.map, max_evaluations=30)
    assert_identical(resumed, serial)
