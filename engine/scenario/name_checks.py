"""Whether each name in a scenario stands for something that its model or its own tables have."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..common.errors import InputError, located, unknown
from ..expressions import expression, syntax
from ..expressions.definitions import mentioned_in
from ..schema.axes import MAX_AXES
from ..schema.scenario import ScenarioSpec
from ..schema.section import texts_in
from .model import RESERVED, Model


def check_names(spec: ScenarioSpec, model: Model, defaults: Mapping[str, Any]) -> None:
    """`defaults` are the parameters that exist without the scenario's own."""
    parameters = {**defaults, **spec.parameters}
    texts = {f"schedules.{name}": one.expression or "0" for name, one in spec.schedules.items()}
    texts |= {f"triggers.{name}.watch": one.watch for name, one in spec.triggers.items()}
    texts |= spec.computed
    texts |= spec.fit.expressions if spec.fit else {}
    texts |= spec.optimise.expressions if spec.optimise else {}
    others = (mentioned_in([x]) - {name} for name, x in spec.parameters.items())
    # A text among the starting values may be a column's name, so it is not parsed here.
    starting = mentioned_in(texts_in(spec.initial))
    # So may one in a named scenario, which is checked when it is applied.
    starting |= mentioned_in(texts_in(spec.scenarios))
    mentioned = starting.union(*others) - {*model.outputs, *RESERVED}
    for key, text in texts.items():
        with located(key):
            mentioned |= expression.names(expression.parse(text)) - {*model.outputs, *RESERVED}
    with located("files"):
        named = set(texts_in(spec.model_copy(update={"files": {}}).document()))
        for name in spec.files:
            if name not in named:
                raise unknown("file", name, [text for text in named if "." in text])
    movers = [name for one in spec.migration.values() for name in one.who]
    for name in movers:
        if movers.count(name) > 1:
            raise InputError(f"migration: {name} is listed twice under `who`")
    for name in spec.triggers:
        if not expression.NAME.fullmatch(name):
            raise InputError(
                f"triggers: {name!r} is not a name: use letters, digits and underscores"
            )
    observed = spec.fit.series if spec.fit else {}
    uses = [
        ("parameters", spec.parameters, "parameter", [*defaults, *mentioned]),
        ("schedules", _heads(spec.schedules), "parameter", parameters),
        *(
            (f"triggers.{n}", _heads(t.values | t.factors), "parameter", parameters)
            for n, t in spec.triggers.items()
        ),
        *(
            (
                f"pulses.{n}",
                [syntax.name_and_labels(end)[0] for end in (x.source, x.target) if end],
                "compartment",
                model.compartments,
            )
            for n, x in enumerate(spec.pulses)
        ),
        ("initial", spec.initial, "compartment", model.compartments),
        ("stages", spec.stages, "compartment", model.compartments),
        (
            "lattice.keep_one",
            filter(None, [spec.lattice.keep_one]),
            "compartment",
            model.compartments,
        ),
        ("network.fixed_stays", spec.network.fixed_stays, "compartment", model.compartments),
        ("migration", movers, "compartment", model.compartments),
        (
            "fit.observe",
            [name for name, one in observed.items() if not one.output],
            "output",
            model.outputs,
        ),
        *(
            (f"output.{form}", names, "output", model.outputs)
            for form, names in spec.output.forms.items()
        ),
    ]
    for key, names, kind, known in uses:
        with located(key):
            for name in names:
                if name not in known:
                    raise unknown(kind, name, known)


def check_axes(spec: ScenarioSpec, model: Model) -> None:
    axes = model.spec.axes | spec.axes
    model.check_axes(spec.axes)
    if len(axes) > MAX_AXES:
        raise InputError(f"there are {len(axes)} axes; the limit is {MAX_AXES}")
    for name, axis in axes.items():
        if name in spec.parameters:
            raise InputError(f"{name!r} names both an axis and a parameter")
        if spec.traits.sites and axis.contacts is not None:
            raise InputError(
                f"axes.{name}: on the {spec.engine} engine people meet their neighbours, so it "
                "cannot honour `contacts`; the stochastic one can"
            )


def _heads(keys: Iterable[str]) -> list[str]:
    """The parameters of keys such as `beta` and `beta.young`."""
    return [key.partition(".")[0] for key in keys]
