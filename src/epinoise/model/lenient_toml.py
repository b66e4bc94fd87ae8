"""Reads TOML as people type and paste it: `beta = .6`, `gamma = 1/14`, curly quotes, `a: 1`.

Valid TOML is read as it is. Any other text is mended once, mostly by putting keys and values in
straight quotes, and then read again. No number is worked out here: a value such as 1/14 becomes
text, which the Model reads like any other. docs/model-file.md lists what is accepted.
"""

import json
import re
import tomllib
from contextlib import suppress
from typing import Any

from epinoise.language.numbers import number
from epinoise.symbolic.errors import ModelError, collected

MAX_DOTS = 50  # parts of a dotted key; a model needs no more than five
# The patterns run on any file, so repeats that could backtrack far are bounded or possessive (*+).
_QUOTE, _ANY_QUOTE = '["“”„]', "[\"“”„'‘’]"
# A string of TOML: "text" or 'text' on one line, or the same in triple quotes.
_STRING = (
    r'''(?s:"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5})'''
    r"""|"(?!"")(?:\\.|[^\\"\n])*"|'(?!'')[^'\n]*'"""
)
# A quote that is never closed, as in "1/14 at the end of a line. It takes all that it can reach,
# so that no text is searched twice.
_UNCLOSED = rf"(?s:(?:{_QUOTE}{{3}}|''').*)|{_ANY_QUOTE}.*"
_MARK = r"\^\{?\(?\w+\)?\}?|[(\[{][\w =]{1,20}[)\]}]"  # as in S^0 and S(0)
# One part of a key, such as beta, "beta", S(0) or Initial conditions.
_PART = rf"""(?:["“'][^"”'\n]{{0,200}}["”']|\w[\w -]{{0,200}}+(?:{_MARK})?)"""
_KEY = rf"{_PART}(?:\.{_PART}){{0,5}}"  # as in scenarios.loud.sigma
_IS = r"[ \t]*(?:=|:=?|<-)[ \t]*"  # as in a = 1, a: 1, a := 1 and a <- 1
# A value without quotes, up to a comment or the next setting: the 1/14 of a = 1/14; b = 2.
_BARE = rf"""(?![\s"'“”„‘’\[{{#])(?:(?![,;][ \t]*{_KEY}{_IS})[^#\n}}])+"""
# The pieces that `_mended` looks at, in the order of the alternatives:
#   note        a line such as ```toml or % the rates
#   header      [Initial conditions]
#   key         beta: .3, with a `bare` value, or infected = [E, I], with `names`
#   lines       “““dS = ...”””, in triple quotes of any kind
#   (no name)   a string or a comment that is TOML already
#   line        “SIR model”, in quotes of any kind
#   (no name)   an open quote
#   entry       the -1/2 of [-1/2, 1/2]
#   mark        a bracket, a comma or a semicolon
_PIECE = re.compile(
    rf"""
      (?P<note> ^[ \t]* (?:```|~~~|//|%|;) .* )
    | ^[ \t]* \[ [ \t]* (?P<header>{_KEY}) [ \t]* \]
    | (?:^|(?<=[{{,;])) [ \t]* (?P<key>{_KEY}) {_IS}
      (?: \[(?P<names>[\w ,]+)\] | (?P<bare>{_BARE}) )?
    | (?:{_QUOTE}|[‘’]){{3}} (?P<lines>(?s:\\.|[^\\])*?) (?:{_QUOTE}|[‘’]){{3}} (?!")
    | {_STRING} | \#.*
    | {_ANY_QUOTE} (?P<line>.*?) {_ANY_QUOTE} (?= [ \t]* (?:[,;#\]}}]|$) )
    | {_UNCLOSED}
    | (?<=[\[,]) \s* (?P<entry> [^][\s{{}},#="'“”„‘’] [^][\n{{}},#="']*+ ) (?= \s* [],] )
    | (?P<mark> [][{{}},;] )
    """,
    re.MULTILINE | re.VERBOSE,
)


def read_toml(text: str) -> dict[str, Any]:
    """Parse the text, mending it if need be. A refusal quotes the line that is still wrong.

    >>> from epinoise.model.lenient_toml import read_toml
    >>> read_toml("infected = [E, I]; gamma: 1/14")
    {'infected': ['E', 'I'], 'gamma': '1/14'}
    """
    try:
        with suppress(tomllib.TOMLDecodeError):
            return _loads(text)
        text = _mended(text)
        return _loads(text)
    except ModelError:
        raise
    except RecursionError:
        raise ModelError("The file's brackets are nested too deeply.") from None
    except ValueError as error:
        # tomllib ends its message like "(at line 16, column 6)".
        marked = ""
        if place := re.search(r"line (\d+), column (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1][:200]
            marked = f"\n    {line}\n    {'^':>{min(int(place[2]), 200)}}"
        raise ModelError(
            f"This is not valid TOML: {error}.{marked}\n"
            'Write name = value, one to a line, with text in "quotes".'
        ) from None


def _loads(text: str) -> dict[str, Any]:
    """Call tomllib, whose time and memory grow with the square of the parts of a dotted key."""
    masked = re.sub(f"{_STRING}|#.*|{_UNCLOSED}", "x", text)
    # With strings and comments masked, look for a run like .a.a.a of too many parts.
    if re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DOTS}}}", masked):
        raise ModelError(f"A key is over the limit of {MAX_DOTS} dotted parts.")
    return tomllib.loads(text)


def _mended(text: str) -> str:
    """Put straight quotes around the keys and the values that are not TOML, and drop notes."""
    depth = 0  # how many brackets are open

    def mend(piece: re.Match[str]) -> str:
        """Return what takes the place of one match of `_PIECE`."""
        nonlocal depth
        if piece["note"]:
            return ""
        if piece["header"]:
            return f"[{_key(piece['header'])}]"
        if piece["names"]:
            entries = map(_value, piece["names"].replace(",", " ").split())
            return f"{_key(piece['key'])} = [{', '.join(entries)}]"
        if piece["key"]:
            return f"{_key(piece['key'])} = {_value(piece['bare']) if piece['bare'] else ''}"
        if piece["entry"] and depth:
            return piece[0].replace(piece["entry"], _value(piece["entry"]))
        if piece["lines"] is not None:
            return _valid_string(f'"""{piece["lines"]}"""')
        if piece["line"] is not None:
            return _quoted(piece["line"])
        if mark := piece["mark"]:
            depth += (mark in "[{") - (mark in "]}")
            if mark in ",;" and depth == 0:  # it ends a line, or parts two settings on one
                return "\n" if re.match(r"[ \t]*\w", text[piece.end() : piece.end() + 99]) else ""
        return _valid_string(piece[0]) if piece[0].startswith('"') else piece[0]

    # Spaces of zero width are dropped, and others, such as a thin one, become plain.
    text = re.sub(r"[^\S\n\t]", " ", re.sub("[\u200b-\u200d\ufeff]", "", text))
    return _PIECE.sub(mend, text)


def _valid_string(string: str) -> str:
    """Make a string in double quotes valid. Backslashes that are no escapes are LaTeX, and stay."""
    quotes = 3 if string.startswith('"""') else 1
    if "\\" not in string or len(string) < 2 * quotes or not string.endswith('"' * quotes):
        return string
    with suppress(tomllib.TOMLDecodeError):
        tomllib.loads(f"text = {string}")
        return string
    return _quoted(string[quotes:-quotes].removeprefix("\n"))


def _quoted(text: str) -> str:
    """Write text as a TOML string, whose escapes are those of JSON."""
    return json.dumps(text, ensure_ascii=False)


def _key(key: str) -> str:
    """Mend a key, with quotes around each dotted part that needs them."""
    parts = map(str.strip, re.findall(_PART, key))
    return ".".join(
        _valid_string(part)
        if re.fullmatch(r'".*"|[A-Za-z0-9_-]+', part)  # TOML already, as "β" and beta_1 are
        else _quoted(part.strip("\"“”'"))
        for part in parts
    )


def _value(bare: str) -> str:
    """Mend a value that has no quotes: it stays if it is TOML, and otherwise becomes a string."""
    # A comment of another language is cut off, as in ".3 // a day" and ".3; % a day".
    bare = re.split(r"\s//\s*[^\W\d]|;\s*%", bare)[0].rstrip(" \t,;")
    if bare.lower() in ("true", "false"):
        return bare.lower()
    with suppress(tomllib.TOMLDecodeError):
        tomllib.loads(f"value = {bare}")
        return bare
    # A paper's table gives ranges, errors and references, which must not be multiplied out:
    # "0.1–0.3", "3 +- 1", "0.3 (0.1)" and "0.3 [12]". But "1 - 0.01" is a difference.
    with collected():
        is_range = re.fullmatch(r"[\d./]+ *[-–] *[\d./]+", bare) and number(bare, "A value") < 0
    if is_range or re.match(r"[\d./]+(e-?\d+)? *(\[|\+-|\((?=[\d.]+( *[-–] *[\d.]+)?\)$))", bare):
        raise ModelError(f"{bare[:60]!r} looks like a range or has a remark. Give one number.")
    bare = re.sub(r"(?<=\d)\.(?=[eE][-+]?\d)", "", bare)  # "1.e-3" is 1e-3
    return _quoted(re.sub(r"(?<=\d) ?x ?(?=10[\^⁻¹²³⁴-⁹])", "*", bare))  # as in "3 x 10^-1"
