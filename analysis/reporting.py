"""The one entry to reports."""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import xarray as xr

from ..engine.common.errors import InputError
from ..engine.common.files import drafted
from ..engine.store.read import as_results
from .drawing import plot

Results = xr.Dataset | str | Path


def report(results: Results | Sequence[Results], out: str | Path) -> Path:
    """Write one page of HTML that needs no other file and no network.

    It has the question, the answer, the figures, the model's diagram, the assumptions, the
    warnings, and the scenario and versions that reproduce it.

    Args:
        results: Sweeps, fits, backtests or plans, or the paths of their stores. The first one's
            title heads the page.
        out: The file to write.

    Returns:
        Its path.

    Examples:
        >>> from epibatch.engine import Scenario, run
        >>> report(run(Scenario(model="sir", days=30)), "report.html").name
        'report.html'
    """
    from jinja2 import Environment, StrictUndefined

    from .page.sections import model_of, picture, section_of

    path = Path(out)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the name must end in .html")
    given = [results] if isinstance(results, xr.Dataset | str | Path) else results
    if not given:
        raise InputError("name at least one store to report on")
    opened = list(map(as_results, given))
    sections = list(map(section_of, opened))
    models = {model.name: model for model in map(model_of, opened) if model}
    diagrams = [picture(plot(model), f"The flows of {name}") for name, model in models.items()]

    source = files(f"{__package__}.page").joinpath("page.html").read_text("utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
    with drafted(path) as draft:
        draft.write_text(template.render(sections=sections, diagrams=diagrams), "utf-8")
    return path
