"""What a hubverse hub asks of a submission, from its `tasks.json`."""

import json
from typing import Any, NamedTuple

import numpy as np

from ...engine.common.errors import InputError, located, unknown
from ...engine.io.inputs import Inputs
from ...engine.schema.forecast import Hub

# Scores and plots need these, whatever a hub asks for.
CENTRAL_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class HubTasks(NamedTuple):
    # Those of [forecast.hub].
    keys: dict[str, Any]
    # The column of the reference date.
    round_id: str
    # By the hub's name of each target that we forecast: its entries of "model_tasks", one for each
    # round that has it.
    by_target: dict[str, list[dict[str, Any]]]

    @property
    def levels(self) -> np.ndarray:
        tasks = [task for own in self.by_target.values() for task in own]
        asked = [allowed(task["output_type"]["quantile"]["output_type_id"]) for task in tasks]
        return np.unique(np.round(np.concatenate([CENTRAL_LEVELS, *asked]), 6))


def allowed(choices: dict[str, Any]) -> list[Any]:
    """Of a task id, or of the ids of an output type."""
    return [*required(choices), *(choices.get("optional") or ())]


def required(choices: dict[str, Any]) -> list[Any]:
    return list(choices.get("required") or ())


def read_tasks(hub: Hub | None, inputs: Inputs) -> HubTasks | None:
    """None unless there is a hub to submit to."""
    if not (hub and hub.folder):
        return None
    with located("forecast.hub"), inputs.open(hub.tasks_file) as source:
        try:
            return _tasks_in(json.loads(source.text()), hub)
        except json.JSONDecodeError as error:
            raise InputError(f"it is no JSON: {error}") from None
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"it is not in the hubverse's form: {error!r}") from None


def _tasks_in(document: dict[str, Any], hub: Hub) -> HubTasks:
    targets = hub.targets.values()
    rounds = [own for own in document["rounds"] if own["round_id_from_variable"]]
    if len({own["round_id"] for own in rounds}) != 1:
        raise InputError("its rounds are not all named by one column of dates, which we need")
    by_target: dict[str, list[dict[str, Any]]] = {}
    for task in (task for own in rounds for task in own["model_tasks"]):
        for about in task["target_metadata"]:
            kept = {
                "task_ids": task["task_ids"],
                "output_type": task["output_type"],
                "about": about,
            }
            names = {about["target_id"], *(about.get("target_keys") or {}).values()}
            for name in names:
                by_target.setdefault(name, []).append(kept)
    for name in targets:
        if name not in by_target:
            raise unknown("target", name, by_target)
        for task in by_target[name]:
            if not (task["about"]["is_step_ahead"] and "quantile" in task["output_type"]):
                raise InputError(f"{name!r} is no target for quantiles of the coming periods")
    return HubTasks(
        hub.document(), rounds[0]["round_id"], {name: by_target[name] for name in targets}
    )
