"""What the commands and scripts share: options, config files, and how failures are shown."""

import codecs
import io
import json
import logging
import os
import signal
import sys
import tomllib
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import click

from blurid.cli.flags import flag
from blurid.runtime.arguments import SHARED, Function
from blurid.runtime.errors import BluridWarning, InputError, redacted, unknown_name

CONFIG_VERSION = 1
FILE = click.Path(path_type=Path, readable=False)
SOURCE = click.Path(readable=False)
"""An image. It stays text, because a `Path` would merge the slashes of a URL."""

_SPELLINGS = {"²": "^2", "±": "+/-", "×": "x", "°": " deg", "µ": "u", "λ": "lambda", "σ": "sigma"}

overwrite_option = flag("Outputs", "--overwrite", is_flag=True, help=SHARED["overwrite"])
json_option = flag(
    "Outputs", "--json", "as_json", is_flag=True, help="Print one JSON object, not a summary."
)
mask_option = flag("Inputs", "--mask", type=SOURCE, help=SHARED["mask"])
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
device_option = click.option(
    "--device", default="auto", show_default=True, metavar="NAME", help=SHARED["device"]
)


def read_config(path: Path) -> dict[str, Any]:
    """The tables and keys of a TOML file in UTF-8, UTF-16 or UTF-32, without its version."""
    try:
        raw = path.read_bytes()
        # JSON's detector serves any text that starts in ASCII or with a byte-order mark.
        text = raw.decode(json.detect_encoding(raw))
        config = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is neither UTF-8 nor UTF-16; save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    if str(version := config.pop("version", CONFIG_VERSION)) != str(CONFIG_VERSION):
        raise InputError(f"{path} has config version {version!r}; this blurid reads version 1")
    return config


def _apply_config(context: click.Context, option: click.Parameter, path: Path | None) -> None:
    if path is None:
        return
    by_key = {
        flag.removeprefix("--"): parameter
        for parameter in context.command.params
        for flag in parameter.opts
        if flag.startswith("--") and parameter is not option
    }
    by_name = {str(parameter.name).replace("_", "-"): parameter for parameter in by_key.values()}
    defaults = {}
    for key, value in read_config(path).items():
        if (parameter := (by_name | by_key).get(key.lower().replace("_", "-"))) is None:
            raise InputError(f"{path}: {unknown_name('key', key, by_key)}")
        if value == "":
            raise InputError(f"{path}: {key} is empty; give it a value, or leave it out")
        # As text, a value passes the same checks as its flag: 2.5 is not cut to the integer 2.
        text = [str(item) for item in value] if isinstance(value, list) else [str(value)]
        default = text if parameter.multiple else ",".join(text)
        try:
            parameter.type_cast_value(context, default)
        except click.BadParameter as error:
            raise InputError(f"{path}: {key}: {error.message}") from error
        defaults[str(parameter.name)] = default
    context.default_map = defaults
    context.meta["config"] = path


config_option = click.option(
    "--config",
    type=FILE,
    is_eager=True,
    expose_value=False,
    callback=_apply_config,
    help="A TOML file whose keys are these options. Flags override it.",
)


def _log_steps(context: click.Context, option: click.Parameter, wanted: bool) -> None:
    if wanted:
        logger, handler = logging.getLogger("blurid"), logging.StreamHandler()
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        context.call_on_close(lambda: logger.removeHandler(handler))


def _be_strict(context: click.Context, option: click.Parameter, wanted: bool) -> None:
    if wanted:
        warnings.simplefilter("default", BluridWarning)  # Whatever Python was started with.
        context.ensure_object(dict)["strict"] = True


def diagnostic_options(command: Function) -> Function:
    """``-v`` and ``--strict``, which `run` acts on."""
    switch = partial(click.option, is_flag=True, expose_value=False)
    verbose = switch("-v", "--verbose", callback=_log_steps, help="Log each step on stderr.")
    strict = switch("--strict", callback=_be_strict, help="Exit with 3 if there is a warning.")
    return verbose(strict(command))


def run(command: click.Command, name: str | None = None) -> NoReturn:
    """Run `command` and exit with its status.

    That is 0 if done, 2 for bad usage or input, 3 for a warning under ``--strict``, and else 1.
    """
    codecs.register_error("blurid-spelled", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="blurid-spelled")
    facts: dict[str, bool] = {}
    warnings.showwarning = partial(_show_warning, facts)
    if "torch" not in sys.modules:
        # An idle thread that spins takes the core from other jobs. These are read at import.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    # A polite kill unwinds as Ctrl-C does, so drafts are removed and checkpoints saved.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        status = command.main(prog_name=name, standalone_mode=False, obj=facts)
        sys.exit(status or (3 if facts.get("strict") and facts.get("warned") else 0))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(error.format_message(), 2)
    except InputError as error:
        _fail(str(error), 2)
    except click.Abort:
        _fail("interrupted", 1)
    except MemoryError as error:
        _fail(str(error) or "out of memory", 1)
    except OSError as error:
        _fail(str(error) if error.filename else error.strerror or str(error), 1)


def _spelled(error: UnicodeError) -> tuple[str, int]:
    """In ASCII, what the console's code page lacks."""
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    return _SPELLINGS.get(sign) or ascii(sign)[1:-1], error.start + 1


def _show_warning(facts: dict[str, bool], message: Warning | str, *_: object, **__: object) -> None:
    from tqdm import tqdm

    if isinstance(message, BluridWarning):
        facts["warned"] = True
    tqdm.write(f"warning: {message}", sys.stderr)  # On a line of its own, above any bar.


def _fail(message: str, status: int) -> NoReturn:
    click.echo(f"error: {redacted(' '.join(message.splitlines()))}", err=True)
    sys.exit(status)
