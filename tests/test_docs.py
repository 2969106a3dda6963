"""What the README, the manual and the docstrings show works as shown."""

import doctest
import importlib
import re
import tomllib

import jax
import pytest
from manual import follow, shows
from oracles import ROOT

MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
QUICK = ("README", "first-sweep", "models", "sweeps", "inputs")
PUBLIC = tomllib.loads((ROOT / "tests/public_names.toml").read_text())


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem not in QUICK))
        for page in PAGES
        if re.search("^```(sh|python)$", page.read_text(), re.MULTILINE)
    ],
)
def test_a_page_can_be_followed(page, cli):
    try:
        for block, printed in follow(page, cli):
            assert shows(block[3], printed), printed
    finally:
        jax.config.update("jax_enable_x64", False)


def test_a_page_that_shows_other_output_is_noticed():
    assert shows("R0 = 2.5 …\n done", "R0 = 2.51 in 3 s done")
    assert not shows("R0 = 2.5", "R0 = 2.7") and not shows("R0 = 2.5", "Rt = 2.5")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * ("arviz" in x)) for x in PUBLIC["python"]]
)
def test_each_public_name_has_an_example_that_runs(name):
    package, *inner = name.split(".")
    found = importlib.import_module(f"epibatch.{package}")
    for part in inner:
        found = getattr(found, part)
    names = dict(vars(importlib.import_module(found.__module__)))
    test = doctest.DocTestParser().get_doctest(found.__doc__, names, name, None, 0)
    assert test.examples and ("Args:" in found.__doc__ or name.endswith(("Error", "Warning")))
    assert not doctest.DocTestRunner().run(test).failed
    assert f"::: epibatch.{package}.{inner[0]}\n" in (ROOT / "docs/reference/python.md").read_text()


def test_every_key_and_flag_is_in_the_manual():
    words = set(re.findall(r"[\w-]+", " ".join(page.read_text() for page in MANUAL)))
    wanted = " ".join([*PUBLIC["keys"].values(), *PUBLIC["flags"].values(), *PUBLIC["flags"]])
    assert not set(wanted.split()) - words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert (
        page not in MANUAL
        or str(page.relative_to(ROOT / "docs")) in (ROOT / "mkdocs.yml").read_text()
    )
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
