"""Flags made from declared options, and help that lists them by purpose."""

from collections.abc import Callable, Sequence
from typing import Any

import click

from blurid.runtime.arguments import Function, texts_of
from blurid.runtime.options import Declaration, Options

_GROUPS = ("Outputs", "Inputs", "Model", "Corrections", "Prior", "Running")


class Flag(click.Option):
    """An option that `GroupedCommand` lists under `group`."""

    def __init__(self, *arguments: Any, group: str, **attributes: Any) -> None:
        super().__init__(*arguments, **attributes)
        self.group = group


class GroupedCommand(click.Command):
    """Its help ends with `examples`. An option with no text takes that of its Python argument."""

    def __init__(self, name: str, *, examples: Sequence[str] = (), **attributes: Any) -> None:
        super().__init__(name, epilog=epilog_of(examples), **attributes)
        for each in self.params:
            if isinstance(each, click.Option) and each.help is None:
                each.help = texts_of(name)[str(each.name)]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {name: [] for name in _GROUPS}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                groups[getattr(parameter, "group", "Running")].append(row)
        for name, rows in groups.items():
            if rows:
                with formatter.section(name):
                    formatter.write_dl(rows)


def epilog_of(examples: Sequence[str]) -> str | None:
    """Command lines, which click will not wrap."""
    return "\n  blurid ".join(["\b\nExamples:", *examples]) if examples else None


def flag(group: str, *names: str, **attributes: Any) -> Callable[[Function], Function]:
    """`click.option`, listed under `group`."""
    return click.option(*names, cls=Flag, group=group, **attributes)


def flags_of(options: type[Options]) -> Callable[[Function], Function]:
    """A flag for each of `options`. One that is not given arrives as None."""

    def decorate(command: Function) -> Function:
        for name, declared in reversed(options.declarations().items()):
            command = _flag_of(name, declared, getattr(options, name))(command)
        return command

    return decorate


def _flag_of(name: str, declared: Declaration, default: object) -> Callable[[Function], Function]:
    word = declared.flag or name.replace("_", "-")
    names, attributes = f"--{word}", dict[str, Any](default=None)
    if isinstance(default, bool):
        names += f"/--no-{word}" if default else ""
        attributes |= {"is_flag": True}
    else:
        attributes = {"metavar" if isinstance(declared.shown, str) else "type": declared.shown}
    if declared.repeats:
        attributes |= {"multiple": True, "callback": _joined}
    return flag(declared.group, names, name, help=declared.help, **attributes)


def _joined(context: click.Context, parameter: click.Parameter, values: list[str]) -> str | None:
    return ",".join(values) or None
