"""Following a page of the manual as a reader would.

A block with a title is saved under that name. `sh` and `python` blocks are run, and `bash` ones,
which need a cluster or a download, are not. A `text` block shows what the block before it printed,
with … for whatever varies.
"""

import contextlib
import io
import re
import shlex
from pathlib import Path

BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")


def follow(page, cli):
    """Gives each `text` block's match, with what was really printed."""
    names, printed = {}, ""
    for block in BLOCK.finditer(page.read_text()):
        language, title, body = block.groups()
        if title:
            Path(title).write_text(body)
        elif language == "sh":
            printed = ""
            for line in body.splitlines():
                program, *words = shlex.split(line, comments=True)
                outcome = cli(*words)
                assert (program, outcome.code) == ("epibatch", 2 * line.endswith("# is refused")), (
                    outcome.err
                )
                said = re.findall(r"^(?:warning|error): .*\n", outcome.err, re.MULTILINE)
                printed += outcome.out + "".join(said)
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as out:
                exec(body, names)
            printed = out.getvalue()
        elif language == "text":
            yield block, printed


def shows(shown, printed):
    """Whether the words agree, and the numbers within 2%: processors differ in their rounding."""
    parts = re.split(f"(…|{NUMBER.pattern})", " ".join(shown.split()))
    pattern = "".join(
        (".*?" if part == "…" else f"({NUMBER.pattern})")
        if index % 2
        else re.escape(part).replace("\\ ", " ?")
        for index, part in enumerate(parts)
    )
    found = re.fullmatch(pattern, " ".join(printed.split()))
    numbers = [
        [float(x.replace(",", "")) for x in own]
        for own in ([p for p in parts[1::2] if p != "…"], found.groups() if found else ())
    ]
    return bool(found) and all(abs(a - b) <= 0.02 * abs(a) for a, b in zip(*numbers, strict=True))
