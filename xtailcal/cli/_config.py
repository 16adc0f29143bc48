"""``--config``: a command's options from a TOML file."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import click

from xtailcal._errors import InputError, listing


class Config(NamedTuple):
    """The file, for the record of a result."""

    path: Path
    text: str


def read_config(context: click.Context, _: click.Parameter, path: Path | None) -> Config | None:
    """Make the file's values the command's defaults.

    A key is an option's long name. One at the top holds for every command that has it, and one in a
    table such as ``[assess]`` for that command alone.
    """
    if path is None:
        return None
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        stated = tomllib.loads(text)
    except (OSError, UnicodeError, tomllib.TOMLDecodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read '{path}' as TOML ({cause}): correct it.") from error

    commands = getattr(context.find_root().command, "commands", {})
    tables = {x: stated.pop(x) for x in commands if isinstance(stated.get(x), Mapping)}
    known = {key for command in commands.values() for key in _by_key(command)}
    own = _by_key(context.command)
    defaults = {}
    for values, allowed in (stated, known), (tables.get(context.command.name, {}), own):
        for typed, value in values.items():
            if (key := typed.replace("_", "-")) not in allowed:
                raise InputError(
                    f"'{path}' has the unknown key '{typed}': choose from {listing(own, 60)}."
                )
            if key in own:
                defaults[own[key].name] = _value(own[key], key, value, path)
    context.default_map = defaults
    return Config(path, text)


def _by_key(command: click.Command) -> dict[str, click.Parameter]:
    """Options by their long names, and the files by names such as ``forecast-path``."""
    parameters: dict[str, click.Parameter] = {}
    for parameter in command.params:
        names = [
            name[2:] for name in (*parameter.opts, *parameter.secondary_opts) if name[:2] == "--"
        ]
        names = names or [str(parameter.name).replace("_", "-")]
        parameters |= dict.fromkeys(
            [*names, *(name.removeprefix("no-") for name in names)], parameter
        )
    del parameters["config"]
    return parameters


def _value(parameter: click.Parameter, key: str, value: Any, path: Path) -> Any:
    """As it would be typed. A table stands for a list of NAME=VALUE."""
    if getattr(parameter, "is_flag", False):
        if not isinstance(value, bool):
            raise InputError(f"'{key}' in '{path}' must be true or false, not '{value}'.")
        return value != key.startswith("no-")
    if isinstance(value, Mapping):
        value = [f"{name}={_text(entry)}" for name, entry in value.items()]
    if parameter.multiple or parameter.nargs == -1:
        return [_text(entry) for entry in (value if isinstance(value, list) else [value])]
    if isinstance(value, list):
        raise InputError(f"'{key}' in '{path}' takes one value, and not a list.")
    return _text(value)


def _text(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
