"""Model files: the bundled papers' and the user's."""

import codecs
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from epinoise.model.errors import ModelError, unknown
from epinoise.model.model import FORMAT, KEYS, Model

MAX_BYTES = 1_000_000
_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries data/ and notebooks/ inside the package; a checkout has them at its root.
CHECKOUT = None if (_PACKAGE / "data").is_dir() else _PACKAGE.parents[1]
BUNDLE = CHECKOUT or _PACKAGE


def papers() -> list[str]:
    """The keys of the bundled papers."""
    return sorted(path.stem for path in (BUNDLE / "data").glob("*.toml"))


def locate(source: str | PathLike[str]) -> Path:
    """The file behind a path, a paper's key or an example's name."""
    bundled = {path.stem: path for path in sorted((BUNDLE / "data").rglob("*.toml"))}
    if isinstance(source, str) and source in bundled:
        return bundled[source]
    if not isinstance(source, str | PathLike):
        raise ModelError(f"Expected a paper's key or the path of a model file, not {source!r}.")
    try:
        if (path := Path(source).expanduser()).is_file():
            return path
    except (OSError, RuntimeError):
        pass  # such as equations given in place of a path
    raise ModelError(f"There is no such model file. {unknown('model', str(source), bundled)}")


def load(source: str | PathLike[str]) -> Model:
    """The model of a bundled paper, such as "zhao2019", or of a TOML file."""
    path = locate(source)
    try:
        with path.open("rb") as file:
            return from_table(_read_toml(_decode(file.read(MAX_BYTES + 1))))
    except (ModelError, OSError) as error:
        raise ModelError(f"{path.name}: {error}") from None


def from_table(table: dict[str, Any]) -> Model:
    if (version := str(table.get("format", FORMAT))) != str(FORMAT):
        raise ModelError(f"It has format {version}; this epinoise reads {FORMAT}. Upgrade it.")
    for key in table:
        if key not in (*KEYS, "format"):
            raise ModelError(unknown("key", key, KEYS))
    for section in ("parameters", "initial"):
        for key in ("equations", "infected", "signed"):
            if isinstance(table.get(section), dict) and key in table[section]:
                raise ModelError(f"{key} stands under [{section}]. Move it above the first table.")
    if "equations" not in table:
        raise ModelError('The key equations is missing. Add equations = """...""".')
    return Model(**{key: value for key, value in table.items() if key != "format"})


def _decode(content: bytes) -> str:
    if len(content) > MAX_BYTES:
        raise ModelError(f"The file is over the limit of {MAX_BYTES:,} bytes.")
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding).replace("\u00a0", " ")  # as pasted from a web page
        return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ModelError(f"Line {line} is not UTF-8 text. Save the file as UTF-8.") from None


def _read_toml(text: str) -> dict[str, Any]:
    # TOML wants β = 0.5 written "β" = 0.5; strings of several lines are passed over.
    bare_key = r"(?s:\"\"\".*?\"\"\"|'''.*?''')|^[ \t]*(\w+)(?=[ \t]*=)"
    quoted = re.sub(
        bare_key, lambda m: m[0] if (m[1] or "").isascii() else f'"{m[1]}"', text, flags=re.M
    )
    try:
        return tomllib.loads(quoted)
    except RecursionError:
        raise ModelError("The file's brackets are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"line (\d+), column (\d+)", str(error))
        line = quoted.split("\n")[int(place[1]) - 1][:200] if place else ""
        marked = f"\n    {line}\n    {'^':>{min(int(place[2]), 200)}}" if place else ""
        raise ModelError(
            f"This is not valid TOML: {error}.{marked}\n"
            'Write name = value, with a decimal point, and text or a fraction in "quotes".'
        ) from None
