"""``blurid batch``. Each of its commands takes its options from the command of that name."""

import json
from copy import copy
from pathlib import Path
from typing import Any

import click

from blurid.cli import deblur, estimate, measure
from blurid.cli.flags import Flag, GroupedCommand, epilog_of
from blurid.cli.shared import FILE, SOURCE

_OWN = [
    click.Argument(["scenes"], type=SOURCE, nargs=-1, required=True),
    Flag(
        ["-o", "--output"],
        group="Outputs",
        type=FILE,
        metavar="FOLDER",
        required=True,
        help="For each scene's output, results.csv, trends.csv and report.html.",
    ),
    Flag(
        ["--format", "suffix"],
        group="Outputs",
        type=click.Choice(["tif", "fits", "npy"], case_sensitive=False),
        help="Of each scene's output.  [default: tif; deblur keeps fits]",
    ),
    Flag(
        ["-j", "--jobs"],
        group="Running",
        type=click.IntRange(0),
        metavar="N",
        help="Scenes at a time; 0 starts no process.  [default: one for each core]",
    ),
]
_HELP = """Run `blurid {name}` on each of SCENES: files, folders, products, patterns, URLs or lists.

{pairs}The same command goes on where it stopped. The exit status is 1 if a scene failed.
"""
_PAIRS = """A list is a CSV file with the columns sharp and blurred. Any other scene is its own
pair, by --sharp-band and --band. """
_EXAMPLES = {
    "estimate": [
        "batch estimate pairs.csv -o kernels",
        "batch estimate downloads/ --sharp-band B08 --band B8A -o b8a",
    ],
    "measure": ["batch measure 'frames/**/*.fits' --report -o seeing"],
    "deblur": ["batch deblur scenes/ --kernel kernel.tif -o restored"],
}


class _Wanted(click.types.BoolParamType):
    """A switch that a config of the plain command may set with a file's name."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> bool:
        return bool(Path(str(value)).suffix) or bool(super().convert(value, param, ctx))


def _adapted(option: click.Option) -> click.Option:
    if option.type is FILE and option.expose_value:
        text = f"Each scene gets its own file, as by the {option.opts[-1]} of the plain command."
        return Flag(option.opts, group="Outputs", is_flag=True, type=_Wanted(), help=text)
    option = copy(option)
    option.required = False  # A list may name each scene's kernel.
    if option.name == "overwrite":
        option.help = "Do every scene again, and replace the results of other options."
    return option


def _for_scenes(command: click.Command) -> click.Command:
    name = str(command.name)
    options = (p for p in command.params if isinstance(p, click.Option) and p.name != "output")
    return GroupedCommand(
        name,
        params=[*_OWN, *map(_adapted, options)],
        callback=lambda **given: _run(name, **given),
        help=_HELP.format(name=name, pairs=_PAIRS if name == "estimate" else ""),
        short_help=f"Run {name} on every scene.",
        examples=_EXAMPLES[name],
    )


def _run(
    name: str,
    scenes: tuple[str, ...],
    output: Path,
    suffix: str | None,
    jobs: int | None,
    overwrite: bool,
    quiet: bool,
    as_json: bool = False,
    **options: Any,
) -> int:
    from blurid.batch.run import run_batch
    from blurid.batch.tables import COLUMNS
    from blurid.batch.tasks import Task

    task = Task(name, options, output, suffix)
    outcome = run_batch(task, scenes, jobs=jobs, overwrite=overwrite, progress=not quiet)
    if outcome is None:  # Had this rank failed, torchrun would end the one that writes the table.
        return 0
    if as_json:
        rows = [{column: row.get(column) for column in COLUMNS[name]} for row in outcome.rows]
        click.echo(json.dumps({"rows": rows, "trends": [s.summary() for s in outcome.series]}))
    else:
        click.echo(f"{outcome.in_words()}\nSee {output / 'report.html'}")
    strict = click.get_current_context().ensure_object(dict).get("strict")
    warned = any(row.get("diagnostics") for row in outcome.rows)
    return 1 if outcome.failed else 3 if strict and warned else 0


batch = click.Group(
    "batch",
    [_for_scenes(command) for command in (estimate.estimate, measure.measure, deblur.deblur)],
    help="Run a command on many scenes, for a table and a trend.",
    epilog=epilog_of([lines[0] for lines in _EXAMPLES.values()]),
)
