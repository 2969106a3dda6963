"""The keys of [slurm]. Each but `setup` goes into an #SBATCH line, so its form is strict."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from .section import Listed, Section


def _like(pattern: str, example: str) -> Any:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f"write it like {example}, not {text!r:.60}")
        return text

    return AfterValidator(check)


Text = BeforeValidator(lambda value: str(value) if type(value) is int else value, str | int)


class SlurmSpec(Section):
    partition: Annotated[str, _like(r"[\w.,+-]+", "short or gpu,long")] | None = None
    account: Annotated[str, Text, _like(r"[\w.@+-]+", "my-project")] | None = None
    qos: Annotated[str, Text, _like(r"[\w.+-]+", "long")] | None = None
    time: Annotated[str, Text, _like(r"(\d+-)?\d+(:\d+){0,2}", "30, 2:00:00 or 1-12")] | None = None
    memory: Annotated[str, Text, _like(r"[1-9]\d*[KMGT]?", "4G or 500M")] | None = None
    gpus: Annotated[str, Text, _like(r"([\w.-]+:)?[1-9]\d*", "1 or a100:2")] | None = None
    cpus: int = Field(default=1, ge=1)
    throttle: int | None = Field(default=None, ge=1)
    setup: Listed = []
