import inspect
import re
import shlex

import click
import pytest
from cli.in_process import invoke

import blurid
from blurid.cli import cli

COMMANDS = [[], *([name] for name in cli.commands)]
COMMANDS += [["batch", name] for name in cli.commands["batch"].commands]


def explained(function):
    section = function.__doc__.partition("Args:\n")[2].partition("\n\n")[0]
    return dict(
        re.findall(r"^(\w+): (.+)", re.sub(r"\n +", " ", inspect.cleandoc("\n" + section)), re.M)
    )


@pytest.mark.parametrize("words", COMMANDS, ids=" ".join)
def test_help_ends_with_examples_that_parse(words):
    examples = invoke(cli, *words, "--help").stdout.partition("Examples:\n")[2].splitlines()
    assert examples
    for example in examples:
        command, (_, *arguments) = cli, shlex.split(example)
        assert arguments[: len(words)] == words
        while isinstance(command, click.Group):
            command = command.commands[arguments.pop(0)]
        command.make_context(command.name, arguments)


@pytest.mark.parametrize("name", ["estimate", "refit", "measure", "deblur", "simulate", "blur"])
def test_a_docstring_explains_every_argument_in_order(name):
    function = getattr(blurid, name)
    assert list(explained(function)) == list(inspect.signature(function).parameters)


def test_an_option_has_one_text_for_the_shell_and_for_python():
    (size,) = (each for each in cli.commands["measure"].params if each.name == "size")
    assert size.help == "The kernel's sides in the image's pixels.  [default: chosen]"
    assert explained(blurid.measure)["size"] == size.help.split("  [")[0] + " Default: chosen."
