"""A search's memory can change without a new format: stored runs go on."""

import dataclasses
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rdide_jax
from rdide_jax._algorithms.extended.kinds import _STYLES, KINDS
from rdide_jax._algorithms.searches import differential, gradient
from rdide_jax._algorithms.searches.interface import Storage
from rdide_jax._jax.pytree import pytree
from tests.support import assert_identical, farthest

CONFIG = rdide_jax.extended(8, schedule=["differential", "gradient"])


def job(path, budget):
    options = {"config": CONFIG, "max_evaluations": budget, "checkpoint": path}
    return rdide_jax.run_python(farthest, np.float32([-1] * 3), 2, 0, **options)


@pytest.fixture
def saved(tmp_path):
    state = job(tmp_path, 160).state
    assert state.epoch.position == 0 and state.age > 10
    yield state
    jax.clear_caches()  # of the changed searches


def change(monkeypatch, name, **parts):
    new = replace(old := KINDS[name].search, **parts)
    monkeypatch.setitem(_STYLES, new, _STYLES[old])
    for name, kind in KINDS.items():
        monkeypatch.setitem(KINDS, name, kind._replace(search=new) if kind.search is old else kind)
    jax.clear_caches()


def test_a_field_is_added_and_another_renamed(saved, tmp_path, monkeypatch):
    straight = job(None, 320)
    fields = [(field.name, object) for field in dataclasses.fields(gradient.Memory)]
    fields[1] = "momentum", object
    fields.append(("streak", object, dataclasses.field(default_factory=lambda: jnp.int32(7))))
    longer = pytree(type("Memory", (), _namespace(fields)))
    names = gradient.SEARCH.storage.classes[gradient.Memory]
    velocity = np.float32([1, 2, 3])
    memories = saved.learned.memories
    memories = memories | {"gradient": replace(memories["gradient"], velocity=velocity)}
    rdide_jax.save(
        tmp_path / ".state", replace(saved, learned=replace(saved.learned, memories=memories))
    )

    monkeypatch.setattr(gradient, "Memory", longer)
    change(monkeypatch, "gradient", storage=Storage({longer: f"{names} streak"}))
    memory = rdide_jax.load(tmp_path / ".state").learned.memories["gradient"]
    assert memory.streak == 7
    assert_array_equal(memory.momentum, velocity)
    assert_identical(job(tmp_path, 320).state.population, straight.state.population)


def _namespace(fields):
    defaults = {name: rest[0] for name, _, *rest in fields if rest}
    return {"__annotations__": {name: kind for name, kind, *_ in fields}} | defaults


def test_a_search_of_another_revision_begins_anew_from_the_record(saved, tmp_path, monkeypatch):
    change(monkeypatch, "differential", storage=differential.SEARCH.storage._replace(revision=2))
    state = rdide_jax.load(tmp_path)
    assert state.age == 0 and not state.learned.memories["differential"].members.any()

    def record(state):
        return state.nfev, state.population, state.best_x, state.crossover, state.epoch.scale

    assert_identical(record(state), record(saved))
    assert_identical(state.learned.memories["gradient"], saved.learned.memories["gradient"])
    result = job(tmp_path, 1600)
    assert result.nfev == 1600 and result.fun < saved.best_value / 10
