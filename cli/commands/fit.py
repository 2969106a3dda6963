"""`epibatch fit`: a calibration, and its report."""

import time
from pathlib import Path

from ...engine.common.printing import caution, say
from ...engine.scenario.scenario import Scenario
from ...engine.store.attributes import About
from ...fit import calibrate
from ...fit.calibration import calibrate_shard
from ...fit.describing import fit_text
from ..arguments import parse_shard
from ..stopping import Stop
from ..terminal import command, stage_progress


def run_fit(scenario: Scenario, out: Path, shard: str | None, overwrite: bool, stop: Stop) -> int:
    began, share = time.monotonic(), parse_shard(shard)
    with stage_progress(stop) as report:
        if share and share != (0, 1):
            result = calibrate_shard(scenario, out, share, overwrite, report)
        else:
            result = calibrate(scenario, out, overwrite=overwrite, progress=report)
    if result is None:
        say(f"Shard {shard} is done. The last one to finish writes {out}.")
        return 0

    ahead = f", or {command('forecast', out)}" * ("log_likelihood" not in result)
    rows = [
        ("time", f"{time.monotonic() - began:.1f} s on {result.attrs['device']}"),
        ("result", str(out)),
        ("next", command("plot", out) + ahead),
    ]
    say(fit_text(result, rows))
    caution(About(result).warnings)
    return 0
