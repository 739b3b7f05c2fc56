"""The public surface, the layers, and the built package."""

import ast
import dataclasses
import graphlib
import inspect
import re
import subprocess
import sys
import tarfile
import zipfile

import pytest

import rdide_jax
from tests.support import ROOT, python

# From the bottom up. A folder imports only from itself and those before it.
LAYERS = (
    "_jax _system _batch _numerics _problem _state _algorithms _run _storage _jobs _many _host "
    "_api _study _adapters top rivals _cli"
).split()
ADAPTERS = {"optuna", "scipy"}  # not in `__all__`, or `import *` would need their extras


def describe(name, thing):
    if dataclasses.is_dataclass(thing) and not issubclass(thing, rdide_jax.Problem):
        return [
            f"{name}.{field}" for field in (*thing.__annotations__, *vars(thing)) if field[0] != "_"
        ]
    if thing is rdide_jax.Status:
        return [f"Status.{status.name} = {status.value}" for status in thing]
    if not callable(thing):
        return [name]
    signature = inspect.signature(thing)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return [name + str(inspect.Signature(plain))]


def public_surface():
    return {
        line
        for prefix, module in [
            ("", rdide_jax),
            *((f"{name}.", getattr(rdide_jax, name)) for name in ("problems", "rivals", *ADAPTERS)),
        ]
        for name in module.__all__
        if name != "State" and name != "Config"
        for line in describe(prefix + name, getattr(module, name))
    }


def test_public_names_and_signatures():
    """A released line of public_surface.txt may gain an optional argument, and nothing else."""
    pinned = (ROOT / "tests" / "public_surface.txt").read_text().splitlines()
    assert sorted(public_surface()) == pinned
    assert {name for name in vars(rdide_jax) if name[0] != "_"} == {*rdide_jax.__all__, *ADAPTERS}


def test_documented_parts_of_the_state():
    state = rdide_jax.init([0], [1], key=0, config=rdide_jax.extended())
    assert isinstance(state, rdide_jax.State) and isinstance(state.config, rdide_jax.Config)
    for owner, names in [
        (state, "population values violations generation nfev nit best_x best_value"),
        (state.crossover, "weights probabilities tried won"),
        (state.epoch, "scale archive position"),
        (state.config, "population_size memory_length crossover_rates scale_factors floor"),
    ]:
        assert [name for name in names.split() if not hasattr(owner, name)] == []


def imports():
    """For each module of the package, the others that it imports."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "rdide_jax").rglob("*.py")
    }
    return {
        name: {
            whole if (whole := f"{node.module}.{alias.name}") in files else node.module
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rdide_jax")
            for alias in node.names
        }
        for name, path in files.items()
    }


def layer(module):
    folder = f"{module}.".split(".")[1].replace("__main__", "_cli")
    return LAYERS.index(
        folder if (ROOT / "rdide_jax" / folder / "__init__.py").exists() and folder else "top"
    )


def test_imports_point_down_and_form_no_cycle():
    for name, used in imports().items():
        assert [other for other in used if layer(other) > layer(name)] == [], name
    graphlib.TopologicalSorter(imports()).prepare()
    assert len(list((ROOT / "rdide_jax").glob("*.py"))) <= 10


def test_what_jax_may_change_is_used_in_two_folders_only():
    unstable = re.compile(
        r"^ *(from|import) (jax\.(_src|extend|interpreters)|jaxlib)", re.MULTILINE
    )
    paths = (ROOT / "rdide_jax").rglob("*.py")
    folders = {path.parent.name for path in paths if unstable.search(path.read_text())}
    assert folders == {"_jax", "_batch"}


def test_importing_starts_no_backend_and_loads_no_extra():
    script = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import rdide_jax
        assert all(jax.config.values[name] == value for name, value in before.items())
        assert not {"orbax", "matplotlib", "optax", "optuna", "scipy.optimize"} & set(sys.modules)
        jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
    """
    process = python("-c", script)
    assert process.returncode == 0, process.stderr


def test_a_missing_extra_is_named(monkeypatch):
    for module in ("orbax.checkpoint", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, module, None)
    result = rdide_jax.run(lambda x: x[0], [0], [1], key=0, max_evaluations=50, history=True)
    with pytest.raises(ImportError, match=r"rdide_jax\[checkpoint\]"):
        rdide_jax.save("unused", result.state)
    with pytest.raises(ImportError, match=r"rdide_jax\[plot\]"):
        rdide_jax.plot_convergence(result)
    monkeypatch.setitem(sys.modules, "optuna.samplers", None)
    monkeypatch.delitem(sys.modules, "rdide_jax.optuna", raising=False)
    monkeypatch.delitem(vars(rdide_jax), "optuna", raising=False)
    with pytest.raises(ImportError, match=r"rdide_jax\[optuna\]"):
        rdide_jax.optuna.RDIDESampler()


def test_the_wheel_built_from_the_source_archive_works(tmp_path):
    """scripts/check-package goes further, in a new environment with the core dependencies alone."""
    built = python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    assert built.returncode == 0, built.stderr
    (wheel,), (archive,) = tmp_path.glob("*.whl"), tmp_path.glob("*.tar.gz")
    with tarfile.open(archive) as source, zipfile.ZipFile(wheel) as package:
        assert any(name.endswith("tests/conftest.py") for name in source.getnames())
        assert "rdide_jax/py.typed" in package.namelist()
        assert all(name.startswith("rdide_jax") for name in package.namelist())
    script = f"""if True:
        import sys; sys.path.insert(0, {str(wheel)!r})
        from importlib import metadata
        import rdide_jax
        assert ".whl" in rdide_jax.__file__
        assert metadata.version("rdide_jax") == rdide_jax.__version__
        metadata.distribution("rdide_jax").entry_points["rdide_jax"].load()(sys.argv[1:])
    """
    command = [sys.executable, "-c", script, "--problems", "F1", "--runs", "2"]
    assert b"100%" in subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
