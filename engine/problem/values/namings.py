"""All that gives each parameter of a scenario a value, for some levels or for all."""

from collections.abc import Iterable, Mapping

from ...common.errors import located
from ...expressions import expression
from ...expressions.expression import Expression
from ...population.strata import Strata
from ...scenario.axes import ZONE
from ...scenario.interventions import TableTerms, keys_of, mask_of, places_of
from ...scenario.scenario import Scenario
from ...scenario.value_axes import Naming


def namings_of(
    scenario: Scenario,
    strata: Strata,
    definitions: Mapping[str, Expression],
    varied: Iterable[str],
    controls: Mapping[str, TableTerms],
    by: Mapping[str, str],
) -> dict[str, Naming]:
    """`varied` are full keys. A plan's `controls` may have a value for each level of an axis `by`.

    The arrays that a timeline's formulas read are listed too, since they have levels as well.
    """
    spec = scenario.spec
    varied_paths: dict[str, list[str]] = {}
    for key in varied:
        table, name, path = [*key.split(".", 2), "", ""][:3]
        if table == "parameters" and name in scenario.parameters:
            with located(key):
                varied_paths.setdefault(name, []).append(path)
                if path:
                    strata.axes.levels_in(path)
    namings = {}
    for key, path in places_of(scenario).items():
        with located(key):
            namings[mask_of(path)] = Naming(complete=tuple(strata.axes.levels_in(path)))

    switched = [key for one in spec.triggers.values() for key in one.values | one.factors]
    for name, value in scenario.parameters.items():
        schedules = keys_of(name, spec.schedules)
        changed = [key.partition(".")[2] for key in (*schedules, *keys_of(name, switched))]
        reads = [definitions[name]] if name in definitions else []
        for key in schedules:
            with located(f"schedules.{key}"):
                reads.append(expression.parse(spec.schedules[key].expression or "0"))
        complete = [ZONE] if strata.is_column(value) else []
        if name in by:
            complete.append(by[name])
            for part in ("level", "slope"):
                namings[f"{controls[name].key}:{part}"] = Naming(complete=(by[name],))
        own_varied = varied_paths.get(name, [])
        namings[name] = Naming(
            values=(scenario.defaults.get(name), value),
            varied=tuple(filter(None, own_varied)),
            changed=tuple(filter(None, changed)),
            is_set_as_a_whole="" in [*own_varied, *changed] or name in controls,
            complete=tuple(complete),
            reads=tuple(reads),
        )
    return namings
