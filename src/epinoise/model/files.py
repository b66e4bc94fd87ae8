"""Reads model files: those of the bundled papers, and the user's.

A file goes from bytes to text, from text to a table, and from the table to a Model. Each stage
accepts what people commonly type or paste where its meaning is plain; docs/model-file.md lists it.
"""

import json
import re
from itertools import chain
from os import PathLike
from typing import Any

from epinoise.language.names import plain_name, without_time
from epinoise.language.statements import statements
from epinoise.model.bundle import locate
from epinoise.model.lenient_toml import read_toml
from epinoise.model.model import FORMAT, KEYS, Model
from epinoise.model.tables import renamed
from epinoise.symbolic.errors import ModelError, check_known, collected, warn

MAX_BYTES = 1_000_000  # far above any model, so a data file given by mistake is not read
# What people call the keys of a model file, and the keys that they mean.
_OTHER_NAMES = {
    "equation": "equations",
    "parameter": "parameters",
    "params": "parameters",
    "initial_conditions": "initial",
    "initial_state": "initial",
    "initial_values": "initial",
    "scenario": "scenarios",
    "jump": "jumps",
    "regime": "regimes",
}


def load(source: str | PathLike[str]) -> Model:
    """Read a model from a file, or one that comes with epinoise.

    Parameters
    ----------
    source : str or path
        The path of a TOML file, the key of a bundled paper (see `papers`), or the name of an
        example such as "cholera". docs/model-file.md describes the file.

    Returns
    -------
    Model

    Raises
    ------
    ModelError
        If there is no such file, or it holds no valid model. The message says what to correct.

    Examples
    --------
    >>> en.load("zhao2019").compartments
    ('S', 'I', 'R')

    >>> from pathlib import Path
    >>> _ = Path("decay.toml").write_text('''
    ... equations = "dI/dt = -gamma*I"
    ... parameters = { gamma = "1/4" }
    ... initial = { I = 1 }
    ... ''')
    >>> en.load("decay.toml").values
    {'gamma': 0.25, 'I': 1.0}
    """
    path = locate(source)
    try:
        with path.open("rb") as file:
            table = read_toml(_decode(file.read(MAX_BYTES + 1)))
        table = renamed(table, "the file", _plain_key)
        require_format(table.pop("format", FORMAT))  # before the equations are searched for names
        return from_table(_with_plain_starts(table))
    except (ModelError, OSError) as error:
        raise ModelError(f"{path.name}: {error}") from None


def require_format(version: object) -> None:
    """Refuse a file of another format, whose equations may be in a language that we cannot read."""
    if str(version) != str(FORMAT):
        raise ModelError(f"It has format {version}; this epinoise reads {FORMAT}. Upgrade it.")


def from_table(table: dict[str, Any]) -> Model:
    """Make a Model from the keys of a model file or of a saved ensemble, without its format."""
    check_known(table, KEYS, "key")
    # In TOML, a key that follows a [table] belongs to that table.
    for section in ("parameters", "initial"):
        for key in ("equations", "infected", "signed"):
            if isinstance(table.get(section), dict) and key in table[section]:
                raise ModelError(f"{key} stands under [{section}]. Move it above the first table.")
    if "equations" not in table:
        raise ModelError('The key equations is missing. Add equations = """...""".')
    return Model(**table)


def _decode(content: bytes) -> str:
    """Decode a file in UTF-8, UTF-16, UTF-32 or Windows-1252, and make its line ends plain."""
    if len(content) > MAX_BYTES:
        raise ModelError(f"The file is over the limit of {MAX_BYTES:,} bytes.")
    encoding = json.detect_encoding(content)  # by the byte-order mark, or else the zero bytes
    try:
        text = content.decode(encoding).replace("\u00a0", " ")  # as pasted from a web page
        # "\r\n" and "\r" end a line too, and old editors end a file with Ctrl-Z.
        return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and _is_western(content):
            return _decode(content.decode("cp1252").encode())
        line = content[: error.start].count(b"\n") + 1
        raise ModelError(f"Line {line} is not UTF-8 text. Save the file as UTF-8.") from None


def _is_western(content: bytes) -> bool:
    """Tell whether it looks like Windows-1252: none of it is UTF-8, or in another alphabet."""
    # Five bytes that it lacks, or three letters in a row beyond ASCII, as in a Cyrillic "модель".
    is_other = re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\xc0-\xff]{3}", content)
    return not is_other and content.decode(errors="ignore").isascii()


def _plain_key(key: str) -> str:
    """Respell a key of the file, as `Initial conditions` to `initial`. An unknown one stays."""
    plain = re.sub(r"[ -]+", "_", key.strip().lower())  # "disease-free" is "disease_free"
    plain = _OTHER_NAMES.get(plain, plain)
    return plain if plain in (*KEYS, "format") else key


def _with_plain_starts(table: dict[str, Any]) -> dict[str, Any]:
    """Respell `S(0)` and `S0` as `S` in the initial values and scenarios, and join the equations.

    `S0` stays if the model has something of that name, so the equations are searched for names.
    """
    if isinstance(lines := table.get("equations"), list):
        table["equations"] = "\n".join(map(str, lines))
    equations, parameters = table.get("equations"), table.get("parameters")
    constants = set(map(plain_name, parameters)) if isinstance(parameters, dict) else set()
    with collected():  # the Model will give these warnings
        tokens = chain(*statements(equations, constants)) if isinstance(equations, str) else ()
    mentioned = {name for token in tokens for name in (token.text, token.text.removeprefix("d"))}
    mentioned |= {without_time(name.removesuffix("_prime")) for name in mentioned}

    def compartment(key: str) -> str:
        """Return the compartment whose start the key names, or else the key itself."""
        # It matches "S(0)", "S[0]", "S (t=0)", "S0", "S_0" and "S₀".
        at_zero = re.fullmatch(r"(\w+?) ?([(\[] ?(t ?= ?)?0 ?[)\]]|_?[0₀])", key)
        if not at_zero or (key[-1] in "0₀" and plain_name(key) in mentioned | constants):
            return key
        return at_zero[1] if plain_name(at_zero[1]) in mentioned - constants else key

    def in_scenario(key: str) -> str:
        """Do the same in a scenario, where R0 may well be meant as the reproduction number."""
        if (name := compartment(key)) == "R" and key[-1] in "0₀":
            warn(
                f"{key} in a scenario is read as the initial R. Write R(0) for that. To set the "
                'reproduction number, make it a parameter, with beta = "R0*gamma".'
            )
        return name

    # What is no table is left for the Model to refuse.
    if isinstance(initial := table.get("initial"), dict):
        table["initial"] = renamed(initial, "initial", compartment)
    if isinstance(scenarios := table.get("scenarios"), dict):
        for key, values in scenarios.items():
            if isinstance(values, dict):
                scenarios[key] = renamed(values, f"scenario {key}", in_scenario)
    return table
