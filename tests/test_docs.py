"""What the README and the manual show works as shown."""

import re
import shlex

import jax
import pytest
from epibatch.analysis import analyse
from epibatch.engine import Model, open_results
from oracles import ROOT, integrate, slope

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_readme(cli, write, tmp_path):
    write("sweep.toml", blocks("README.md", "toml")[0])
    for line in blocks("README.md", "sh")[1].splitlines():
        assert cli(*shlex.split(line)[1:]).code == 0
    assert (tmp_path / "sweep.png").exists()
    names = {}
    exec(blocks("README.md", "python")[0], names)
    assert names["results"].sizes["run"] == 10_000


def test_the_tutorial(cli, write, tmp_path):
    page = "docs/tutorial.md"
    write("cases.csv", blocks(page, "csv")[0])
    for name, text in zip(["town.toml", "measures.toml"], blocks(page, "toml"), strict=True):
        write(name, text)
    outcomes = [cli(*shlex.split(line)[1:]) for line in "".join(blocks(page, "sh")).splitlines()]
    assert [one.code for one in outcomes] == [0] * 7
    assert len(list(tmp_path.glob("*.png"))) == 4

    beta = open_results("town.zarr").sel(parameter="beta")
    assert beta["lower"] < 0.33 < beta["upper"]
    scores = dict(re.findall(r"cum cases +(\w+) +\S+ +(\S+)", outcomes[4].out))
    assert min(scores, key=lambda model: float(scores[model])) == "seir"

    names = {}
    exec(blocks(page, "python")[0], names)
    # A plot keeps the three measures apart, each with a band over the fit's draws.
    assert analyse("measures.zarr").sizes["point"] == 3
    assert names["recovered"][0.4, 0.95] < names["recovered"][1, 0.05]


def test_the_python_page():
    names = {}
    try:
        exec(blocks("docs/python.md", "python")[0], names)
    finally:
        jax.config.update("jax_enable_x64", False)

    def peak(beta):
        def field(t, y):
            return [-beta * y[0] * y[1], (beta * y[0] - 0.05) * y[1]]

        return integrate(field, [0.999, 0.001], 100)[1].max()

    assert names["results"]["peak_I"][1] == pytest.approx(peak(0.3), rel=1e-4)
    assert float(names["slope"]) == pytest.approx(slope(peak, 0.3), rel=1e-4)


def test_the_model_page(write):
    assert "total_onset" in Model.load(write("m.toml", blocks("docs/models.md", "toml")[0])).outputs


def test_the_scenarios_on_the_pages_are_valid(cli, write):
    write("zones.csv", "zone,population\nnorth,1000\nsouth,2000")
    write("trips.csv", "origin,destination,count\nnorth,south,50")
    texts = blocks("docs/interventions.md", "toml") + blocks("docs/zones.md", "toml")[:1]
    texts += blocks("docs/engines.md", "toml") + blocks("docs/spins.md", "toml")
    assert [cli("check", write("s.toml", text)).err for text in texts] == [""] * 8


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
