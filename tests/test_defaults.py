"""A job that took the defaults goes on in a release that has changed them."""

import shutil
from dataclasses import replace

import pytest

import rdide_jax
from rdide_jax._checkpoint import defaults, folder
from rdide_jax._checkpoint.identity import describe_config
from rdide_jax._compose import kinds
from rdide_jax._core import config as configs
from rdide_jax._domain.options import Options
from rdide_jax._lifecycle.start import read_start
from tests.default_jobs import JOBS
from tests.make_checkpoints import FOLDER


@pytest.mark.parametrize("name", ["extended", "costly"])
def test_todays_defaults_are_on_record(name):
    today, recorded = getattr(rdide_jax, name)(), getattr(defaults.RELEASED[-1], name)
    settings = vars(today) | (vars(today.extension) if today.extension else {})
    unrecorded = {"extension", "algorithm", "functions"} | (
        {"population_size"} if today.extension else set()
    )
    assert recorded.keys() == settings.keys() - unrecorded
    for size in (1, 5, 23, 24, 50):
        start = read_start(options := Options(lower=[0] * size, upper=1, config=today))
        released = defaults.as_released(read_start, options, defaults.RELEASED[-1])
        assert describe_config(released.config) == describe_config(start.config)


@pytest.fixture
def later_release(monkeypatch):
    monkeypatch.setitem(kinds.KINDS, "new", kinds.KINDS["local"])
    monkeypatch.setattr(kinds, "DEFAULT_SCHEDULE", tuple(kinds.KINDS))
    changes = {"schedule": kinds.DEFAULT_SCHEDULE, "floor": 0.2, "scale_factors": (0.4, 0.8)}
    for name, value in (changes | {"learning_rate": 0.3, "memory_length": 3}).items():
        monkeypatch.setitem(rdide_jax.extended.__kwdefaults__, name, value)
    monkeypatch.setattr(configs.Config, "size_for", lambda self, _: self.population_size or 4)
    costly = replace(rdide_jax.costly(2), memory_length=7)
    for module in (rdide_jax, defaults):
        monkeypatch.setattr(module, "costly", lambda: costly)


@pytest.mark.parametrize(("job", "name"), JOBS, ids=[job.__name__ for job, _ in JOBS])
def test_a_job_of_format_3_goes_on(job, name, later_release, tmp_path):
    path = shutil.copytree(FOLDER / "version_3_defaults" / job.__name__, tmp_path / "job")
    saved, config = folder.read(path, None)[0], getattr(rdide_jax, name)()

    with pytest.raises(ValueError, match=r"differs in.*config"):
        job(replace(config, memory_length=5), path, 18)
    result = job(config, path, 18)
    if "state" in saved:
        assert result.nfev == 18 and result.fun <= saved["state"].best_value
        assert describe_config(result.state.config) == describe_config(saved["state"].config)
    else:
        assert (result.fun[0] == saved["results"][0].fun).all()
