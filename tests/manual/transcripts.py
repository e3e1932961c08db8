"""Following a tutorial as its reader would. `make tutorials` also keeps what comes out."""

import io
import os
import re
import shlex
import warnings
from contextlib import redirect_stdout
from typing import NamedTuple

from cli.in_process import invoke
from matplotlib import pyplot
from PIL import Image
from support import ROOT

from blurid import BluridWarning
from blurid.cli import cli

STEP = re.compile(r"(```(sh|python)\n(.*?)```\n)(\n```text\n(.*?)```\n)?", re.DOTALL)
"""A block of code, and the block of its output if the page shows that."""


class Transcript(NamedTuple):
    statuses: list[int]
    names: dict
    """What its Python has defined."""


def follow(name):
    """In the working folder. A step must give as many warnings as the page shows."""
    page, done = ROOT / "docs" / "tutorials" / f"{name}.md", Transcript([], {})
    rewriting = "REWRITE_TUTORIALS" in os.environ

    def step(match):
        block, language, code, shows, shown = match.groups("")
        output = _shell(code, done.statuses) if language == "sh" else _python(code, done.names)
        shown = output if rewriting and shows else shown
        assert output.lower().count("warning: ") == shown.lower().count("warning: "), output
        return f"{block}\n```text\n{shown}```\n" if shows else block

    pyplot.switch_backend("agg")
    text = STEP.sub(step, page.read_text(encoding="utf-8"))
    pyplot.close("all")
    for picture in re.findall(r"!\[.*\]\((.*)\)", text):
        with Image.open(picture) as drawn:
            if rewriting:
                small = drawn.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
                small.save(page.with_name(picture), optimize=True)
    if rewriting:
        page.write_text(text, encoding="utf-8")
    return done


def _shell(code, statuses):
    output = ""
    for program, *arguments in map(shlex.split, code.splitlines()):
        assert program == "blurid"
        status, stdout, stderr = invoke(cli, *arguments, "--quiet")
        statuses.append(status)
        output += stderr + stdout
    return output


def _python(code, names):
    def show(message, category, *_):
        print(f"{category.__name__}: {message}")

    with redirect_stdout(io.StringIO()) as output, warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("always", BluridWarning)
        warnings.showwarning = show
        exec(code, names)
    return output.getvalue()
