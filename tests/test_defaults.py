"""A job that took the defaults goes on in a release that has changed them."""

import shutil
from dataclasses import replace

import pytest

import rdide_jax
from rdide_jax._algorithms.extended import kinds
from rdide_jax._state import config as configs
from rdide_jax._storage import folder, settings
from rdide_jax._storage.identity import describe_config
from tests.default_jobs import JOBS
from tests.make_checkpoints import FOLDER


def become_a_later_release(monkeypatch):
    monkeypatch.setitem(kinds.KINDS, "new", kinds.KINDS["local"])
    monkeypatch.setattr(kinds, "DEFAULT_SCHEDULE", tuple(kinds.KINDS))
    changes = {"schedule": kinds.DEFAULT_SCHEDULE, "floor": 0.2, "scale_factors": (0.4, 0.8)}
    for name, value in (changes | {"learning_rate": 0.3, "memory_length": 3}).items():
        monkeypatch.setitem(rdide_jax.extended.__kwdefaults__, name, value)
    monkeypatch.setattr(configs.Config, "size_for", lambda self, _: self.population_size or 4)
    costly = replace(rdide_jax.costly(2), memory_length=7)
    for module in (rdide_jax, settings):
        monkeypatch.setattr(module, "costly", lambda: costly)


@pytest.mark.parametrize(("job", "name"), JOBS, ids=[job.__name__ for job, _ in JOBS])
@pytest.mark.parametrize("is_released", [True, False], ids=["format 3", "today's format"])
def test_a_job_goes_on(job, name, is_released, monkeypatch, tmp_path):
    if is_released:
        path = shutil.copytree(FOLDER / "version_3_defaults" / job.__name__, tmp_path / "job")
    else:
        job(getattr(rdide_jax, name)(), path := tmp_path / "job", 12)
    become_a_later_release(monkeypatch)
    saved, config = folder.read(path, None)[0], getattr(rdide_jax, name)()

    with pytest.raises(ValueError, match=r"differs in.*config"):
        job(replace(config, memory_length=5), path, 18)
    result = job(config, path, 18)
    if "state" in saved:
        assert result.nfev == 18 and result.fun <= saved["state"].best_value
        assert describe_config(result.state.config) == describe_config(saved["state"].config)
    else:
        assert (result.fun[0] == saved["results"][0].fun).all()
