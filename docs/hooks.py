"""What MkDocs needs to build the manual from the repository as it is laid out."""

import re
from pathlib import Path
from pkgutil import resolve_name

import click
import griffe
from mkdocs.structure.files import File, Files

from blurid.cli import cli

ROOT = Path(__file__).parents[1]
BESIDE = ("*.md", "LICENSE", "CITATION.cff", "configs/*")
"""The files outside docs/ that the site holds too."""


def on_files(files, config):
    """Every file keeps its path in the repository, and README.md is the front page."""
    ours = [each for each in files if each.src_dir == config.docs_dir]
    paths = [Path(each.abs_src_path) for each in ours if each.inclusion.is_included()]
    paths += [path for pattern in BESIDE for path in ROOT.glob(pattern)]
    placed = [
        File(str(path.relative_to(ROOT)), str(ROOT), config.site_dir, False) for path in paths
    ]
    return Files([each for each in files if each not in ours] + placed)


def on_page_markdown(markdown, **_):
    """A line such as ``<!-- blurid batch measure --help -->`` becomes what that prints."""
    return re.sub(r"^<!-- blurid (.*)--help -->$", _help, markdown, flags=re.M)


def _help(line):
    context = click.Context(cli, info_name="blurid", terminal_width=86, **cli.context_settings)
    for word in line[1].split():
        context = click.Context(context.command.commands[word], context, word)
    return f"```text\n{context.get_help()}\n```"


class CompletedDocstrings(griffe.Extension):
    """Griffe reads the source, which lacks what `documented` adds at import."""

    def on_function_instance(self, *, func, **_):
        if any(each.callable_path.endswith(".documented") for each in func.decorators):
            func.docstring.value = resolve_name(func.path).__doc__
