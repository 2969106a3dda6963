"""What the README, the manual and the docstrings show works as shown."""

import doctest
import importlib
import re
import shutil
import tomllib

import jax
import key_table
import pytest
from manual import follow, shows
from oracles import ROOT

MANUAL = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
QUICK = ("README", "first-sweep", "models", "sweeps", "inputs")
NEED_DATA = ("forecasting", "nowcasts", "particles", "plans", "posteriors", "series")
PUBLIC = tomllib.loads((ROOT / "tests/public_names.toml").read_text())


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem not in QUICK))
        for page in PAGES
        if re.search("^```(sh|bash|python)$", page.read_text(), re.MULTILINE)
    ],
)
def test_a_page_can_be_followed(page, cli, request):
    if page.stem in NEED_DATA:
        folder = request.getfixturevalue("reference_data")
        # One page has the reader save this table.
        shutil.copy(folder / "us_states_cases.csv", ".")
    try:
        for block, printed in follow(page, cli):
            assert shows(block["body"], printed, int(block["percent"] or 0)), printed
    finally:
        jax.config.update("jax_enable_x64", False)


def test_a_page_that_shows_other_output_is_noticed():
    assert shows("R0 = 2.52 …\n done", "R0 = 2.51 in 3 s done")
    assert shows("1,200 of 1.2e-05", "1,201 of 1.3e-05")
    assert shows("R0 = 2.5", "R0 = 2.7", percent=10)
    assert not shows("R0 = 2.5", "R0 = 2.7")
    assert not shows("R0 = 2.5", "Rt = 2.5")
    assert not shows("2030-01-05", "2029-01-05")
    assert not shows("R² 0.9948", "R² 0.9945")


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


def code_in(page):
    """The words that a page sets as code: in backticks, or as keys in a block of TOML."""
    text = page.read_text()
    toml = " ".join(re.findall(r"^```toml.*?\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    prose = re.sub(r"^```.*?^```", "", text, flags=re.MULTILINE | re.DOTALL)
    keys = re.findall(r"^\[.*?]|[\w.]+ =", toml, re.MULTILINE)
    return set(re.findall(r"[\w-]+", " ".join([*keys, *re.findall(r"`(.*?)`", prose)])))


@pytest.mark.parametrize("table", PUBLIC["keys"])
def test_each_key_is_set_as_code_on_a_page_that_names_its_table(table):
    pages = [code_in(page) for page in MANUAL if page != key_table.PAGE]
    name = table.rpartition(".")[2]
    documented = set().union(*(words for words in pages if name in words or "." not in table))
    assert not set(PUBLIC["keys"][table].split()) - documented


def test_the_page_of_all_keys_is_that_of_the_schema():
    assert key_table.PAGE.read_text() == key_table.page(), "run tests/support/key_table.py"


def test_each_command_and_flag_is_in_the_reference():
    words = code_in(ROOT / "docs/reference/commands.md")
    flags = re.findall(r"(?<!\S)-\S+", " ".join(PUBLIC["flags"].values()))
    assert not {*PUBLIC["flags"], *flags} - words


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
