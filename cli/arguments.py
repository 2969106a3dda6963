"""The small languages of flags."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..engine.common.errors import InputError
from ..engine.scenario.scenario import Scenario
from ..engine.schema.section import parse_value


def load_scenario(path: Path, settings: list[str]) -> Scenario:
    return Scenario.load(path, parse_settings(settings))


def parse_settings(settings: list[str]) -> dict[str, Any]:
    changes = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not (key.strip() and equals):
            raise InputError(f"--set {setting}: write KEY=VALUE, as in --set beta=0.3")
        changes[key.strip()] = parse_value(value.strip())
    return changes


def parse_shard(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    if not (found := re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)):
        raise InputError(f"--shard {text}: write I/N, as in --shard 0/4")
    return int(found[1]), int(found[2])


def parse_runs(text: str | None) -> Iterable[int] | None:
    if text is None:
        return None
    spans = []
    for part in text.split(","):
        found = re.fullmatch(r"([0-9]{1,12})(?:-([0-9]{1,12}))?", part.strip())
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise InputError(f"--runs {text}: write numbers and rising ranges, as in 7,20-29")
        spans.append(range(int(found[1]), int(found[2] or found[1]) + 1))
    return itertools.chain(*spans)
