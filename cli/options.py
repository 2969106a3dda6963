"""The arguments and flags that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class Device(StrEnum):
    auto = "auto"
    cpu = "cpu"
    gpu = "gpu"


ScenarioFile = Annotated[Path, Argument(metavar="SCENARIO", help="A scenario file.")]
Store = Annotated[Path, Argument(metavar="STORE", help="A store that epibatch wrote.")]
Out = Annotated[Path, Option("--out", "-o", metavar="OUT.zarr", help="The store to write.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a parameter or a dotted key. Repeatable."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what epibatch wrote there before.")]

Zone = Annotated[
    str | None,
    Option(metavar="NAME", help="A fit's zone, or one to compare with. [default: the seeded one]"),
]
Shard = Annotated[str | None, Option(metavar="I/N", help="Do only share I of N, counting from 0.")]
DeviceOption = Annotated[Device, Option(help="With gpu, having none is an error.")]
Requeue = Annotated[bool, Option("--requeue", help="In a SLURM job, queue it again after USR1.")]
Horizon = Annotated[int, Option(metavar="DAYS", help="How far ahead to forecast.")]
Origins = Annotated[
    str | None,
    Option(metavar="FIRST[:LAST]", help="Forecast from past dates, and score the forecasts."),
]
Every = Annotated[int, Option(metavar="DAYS", help="Between a backtest's origins.")]
