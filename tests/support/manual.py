"""Following a page of the manual as a reader would.

A block with a title is saved under that name. `sh`, `bash` and `python` blocks are run; `bash` ones
may need the reference data or a cluster. A `text` block shows what the block before it printed,
with … for whatever varies.
"""

import contextlib
import io
import os
import re
import shlex
from pathlib import Path
from unittest.mock import patch

BLOCK = re.compile(
    r"^(?:<!-- Monte Carlo error: (?P<percent>\d+)% -->\n)?"
    r'```(?P<language>\w+)(?: title="(?P<title>.*?)")?\n(?P<body>.*?)^```',
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"-?\d(?:,?\d)*(?:\.\d+)?(?:e[-+]?\d+)?")
# Twice the engines' default tolerance, within which two processors may differ.
SOLVER_ERROR = 2e-4
# Lines that other checks run, or that cannot be run here.
NOT_RUN = {
    "make demo": "test_package.py",
    "make test": ".ci/run",
    "python3 -m venv .venv && . .venv/bin/activate": "make test-newest",
    "pip install .": "make test-newest",
    "epibatch doctor": "make test-newest",
    "pip install .[cuda13]": "it needs a GPU",
    "epibatch doctor --device gpu": "it needs a GPU",
}


def commands(body):
    """The words of each line that is to be run, and whether it is to be refused."""
    for line in body.splitlines():
        words = shlex.split(line, comments=True)
        if " ".join(words) in NOT_RUN:
            continue
        assert words[0] == "epibatch", line
        # What is sent to SLURM is tested in tests/slurm.
        if words[1] == "submit":
            words.append("--dry-run")
        yield words[1:], line.endswith("# is refused")


def follow(page, cli):
    """Gives each `text` block's match, with what was really printed."""
    names = {}
    printed = ""
    for block in BLOCK.finditer(page.read_text()):
        if block["title"]:
            Path(block["title"]).write_text(block["body"])
        elif block["language"] in ("sh", "bash"):
            printed = ""
            for words, is_refused in commands(block["body"]):
                # Without a cluster's commands, a dry run asks no controller.
                with patch.dict(os.environ, {"PATH": ""} if words[0] == "submit" else {}):
                    outcome = cli(*words)
                assert outcome.code == (2 if is_refused else 0), outcome.err
                said = re.findall(r"^(?:warning|error): .*\n", outcome.err, re.MULTILINE)
                printed += outcome.out + "".join(said)
        elif block["language"] == "python":
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(block["body"], names)
            printed = out.getvalue()
        elif block["language"] == "text":
            yield block, printed


def agrees(shown, printed, percent):
    """Within one unit of the last digit, or the error of the method. Plain whole numbers, as in
    dates and counts, must be equal."""
    value = float(shown.replace(",", ""))
    margin = abs(value) * percent / 100
    if re.search("[.,e]", shown):
        digits, _, exponent = shown.partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        margin = max(margin, SOLVER_ERROR * abs(value), 1.001 * last_digit)
    return abs(float(printed.replace(",", "")) - value) <= margin


def shows(shown, printed, percent=0):
    """Whether the words and the numbers agree. `percent` is a Monte Carlo error of the numbers."""
    parts = re.split(f"(…|{NUMBER.pattern})", " ".join(shown.split()))
    pattern = ""
    for index, part in enumerate(parts):
        if index % 2 == 0:
            pattern += re.escape(part).replace("\\ ", " ?")
        else:
            pattern += ".*?" if part == "…" else f"({NUMBER.pattern})"
    match = re.fullmatch(pattern, " ".join(printed.split()))
    if not match:
        return False
    numbers = [part for part in parts[1::2] if part != "…"]
    return all(agrees(*pair, percent) for pair in zip(numbers, match.groups(), strict=True))
