"""`run_python` on a real cluster, whose workers are processes on this machine."""

import os

import dask
import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster

import rdide_jax
from tests.support import BOX, assert_identical

OPTIONS = {"key": 0, "config": rdide_jax.published(6), "max_evaluations": 30}


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            # The scheduler serves HTTP even so, by default on a port that may be taken.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_worker_that_dies_loses_no_finished_generation(client, tmp_path):
    points = []
    serial = rdide_jax.run_python(lambda x: points.append(x) or x @ x, *BOX, **OPTIONS)
    fatal, lives = points[20], [tmp_path / name for name in "abc"]
    for life in lives:
        life.touch()

    def fn(x):
        if np.array_equal(x, fatal) and (left := [life for life in lives if life.exists()]):
            left[0].unlink()
            os._exit(1)
        return x @ x

    # Dask gives up at the second death. It gets over the third by itself.
    with pytest.raises(KilledWorker) as caught:
        rdide_jax.run_python(fn, *BOX, map=client.map, **OPTIONS)
    partial = caught.value.partial_result
    assert partial.nfev == 18
    resumed = rdide_jax.resume_python(fn, partial.state, map=client.map, max_evaluations=30)
    assert not any(life.exists() for life in lives)
    assert_identical(resumed, serial)
