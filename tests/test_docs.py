"""The code in docstrings, the README and the manual runs, and their links lead somewhere."""

import doctest
import importlib
import inspect
import pkgutil
import re

import jax
import jax.numpy as jnp
import pytest
from matplotlib import pyplot

import rdide_jax
from benchmarks import manual
from tests.support import ROOT

MODULES = [
    module
    for info in pkgutil.walk_packages(rdide_jax.__path__, "rdide_jax.")
    if ">>>"
    in (module := importlib.import_module(info.name)).__loader__.get_source(module.__name__)
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch, lenient):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_docstrings(module):
    outcome = doctest.testmod(module, extraglobs={"rdide_jax": rdide_jax, "jax": jax, "jnp": jnp})
    assert outcome.attempted > 0 and outcome.failed == 0


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_pages(page):
    """The blocks of a page run in order, and every result that they leave behind is a success."""
    names = {"__name__": "page"}
    for block in BLOCK.findall(page.read_text()):
        exec(block, names)
        results = [value for value in names.values() if isinstance(value, rdide_jax.Result)]
        assert all(result.success.all() for result in results), block
    assert results


def test_every_public_function_has_an_example():
    functions = list(filter(inspect.isfunction, map(vars(rdide_jax).get, rdide_jax.__all__)))
    assert rdide_jax.tell in functions
    assert [f.__name__ for f in functions if ">>>" not in f.__doc__] == []


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    for name in [*rdide_jax.__all__, *rdide_jax.Status.__members__]:
        assert re.search(rf"`{name}\b", text), name


def test_every_table_of_measurements_is_a_stored_one():
    for page in manual.PAGES:
        text = page.read_text(encoding="utf-8")
        assert text == manual.written(page), f"run python -m benchmarks.manual for {page.name}"
        if page.stem in ("README", "quality", "performance", "paper", "paper-tables", "migrating"):
            cells = [
                cell
                for rows in manual.tables_in(manual.MARKED.sub("", text))
                for row in rows
                for cell in row
            ]
            assert [cell for cell in cells if re.fullmatch(r"[*\d][*\d.,% ±]*", cell)] == [], (
                page.name
            )
    assert {file.stem for file in manual.STORED.glob("*.md")} == set(manual.SOURCES)
