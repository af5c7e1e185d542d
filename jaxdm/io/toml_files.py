"""Reading a TOML file into a checked model, with messages for the person who typed it."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from jaxdm.core.errors import InputError, unknown_name
from jaxdm.io.encodings import existing_file, open_text

MAX_TOML_BYTES = 20 * 10**6
_BACKSLASH_REMEDY = (
    "Inside double quotes a backslash starts an escape. Write the path with forward slashes, or "
    "in single quotes."
)
_SYNTAX_HINTS = {
    r'"[^"]*\\': _BACKSLASH_REMEDY,
    r"[“”„‘’]": "Replace the curly quotes with straight ones.",
    r"[\u00a0\u202f\u200b\ufeff]": "Retype the line: it holds an invisible or non-breaking space.",
    r"=\s*\d+,\d": "Write numbers with a decimal point, and lists in square brackets.",
    r"[\s=\[,]\.\d|\d\.(?![\w.])": "A number needs a digit on each side of its point, as in 0.5.",
    r"^\s*\[dataset\]": "Start each data set with [[dataset]], in double brackets.",
    r"=\s*(?:[\d.]+\s+)?[A-Za-z]": "Text needs quotes, as does a number with a unit.",
}
_EXPECTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in square brackets",
    "dict_type": "a table of keys and values",
    "model_type": "a table of keys and values",
}


class Spec(pydantic.BaseModel):
    """A table of a TOML file. Types are not coerced, and an unknown key is an error."""

    model_config = pydantic.ConfigDict(strict=True, frozen=True, extra="forbid", defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, content: Any) -> Any:
        if isinstance(content, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in content:
                if key not in known:
                    raise unknown_name("key", key, known)
        return content


SpecT = TypeVar("SpecT", bound=Spec)


def read_spec(path: str | Path, model: type[SpecT], *, format_version: int) -> SpecT:
    """The file as a model. Its optional key ``format_version`` may not be newer than this one."""
    content = read_toml(path)
    version = content.pop("format_version", format_version)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format_version must be a whole number such as 1.")
    if version > format_version:
        raise InputError(
            f"{path} has format_version {version}, but this jaxdm reads up to {format_version}. "
            "Upgrade jaxdm."
        )
    return validated(model, content, path)


def read_toml(path: str | Path) -> dict[str, Any]:
    path = existing_file(path)
    if path.stat().st_size > MAX_TOML_BYTES:
        raise InputError(
            f"{path} is past the limit of {MAX_TOML_BYTES / 1e6:g} MB for a TOML file. Put long "
            "lists in files of their own."
        )
    with open_text(path) as file:
        text = file.read().rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text, error)}") from error
    except RecursionError:
        raise InputError(f"{path} nests its lists too deeply. Check its brackets.") from None


def _hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    position = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(position[1]) - 1 if position else -1]
    hints = (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line))
    return f" The line is {line.strip()!r:.80}. {next(hints, '')}".rstrip()


def validated(model: type[SpecT], content: Mapping[str, Any], source: object) -> SpecT:
    """The model of this content, or an ``InputError`` that names the source and the first fault."""
    try:
        return model.model_validate(content)
    except pydantic.ValidationError as error:
        raise InputError(f"{source}: {_described(error.errors()[0])}") from None


def _described(fault: Any) -> str:
    place = "".join(
        f" {part + 1}" if isinstance(part, int) else f", {part}" for part in fault["loc"]
    ).lstrip(", ")
    if fault["type"] == "missing":
        return f"{place} is missing. Add it."
    if fault["type"] == "value_error":
        return f"{place}: {fault['ctx']['error']}".removeprefix(": ")
    if fault["type"] in _EXPECTED:
        return f"{place} must be {_EXPECTED[fault['type']]}, not {fault['input']!r:.60}."
    return f"{place}: {fault['msg']} (it is {fault['input']!r:.60})."


def resolve_path(text: str, folder: Path) -> Path:
    """A path from a TOML file: relative to the file's folder, with either kind of slash."""
    if any(character < " " for character in text):
        raise InputError(f"The path {text!r} holds a control character. {_BACKSLASH_REMEDY}")
    if (folder / text).exists():
        return folder / text
    path = Path(text.replace("\\", "/"))
    if re.match(r"[A-Za-z]:[\\/]", text) and not path.is_absolute():
        raise InputError(
            f"{text} is on a Windows drive, which this computer does not have. Give the path "
            "relative to the TOML file."
        )
    return folder / (path.expanduser() if path.parts[:1] == ("~",) else path)
