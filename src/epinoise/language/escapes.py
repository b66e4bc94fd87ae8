r"""Mending LaTeX that went through a string with escapes.

In "\beta" without the r of a raw string, Python and TOML turn the \b into a backspace and leave
"eta". Such control characters mean nothing in an equation, so the backslash can be put back. Tabs
and line breaks do have a meaning, and are mended only where the rest of a command follows them.
"""

import re
from collections.abc import Collection

from epinoise.symbolic.errors import ModelError

RAW_HINT = "Put LaTeX in r\"...\" in Python, and in '''...''' in TOML."
# The letter of the escape that gave each control character.
_LETTERS = dict(zip("\a\b\f\v\x1b\t\r\n", "abfvetrn", strict=True))
_MANGLED = re.compile(
    r"[\a\b\x1b](?=[a-z])|\f(?=rac)|\v(?=ar|space|ert)"  # \alpha, \beta, \eta, \frac, \varphi
    r"|\t(?=(?:au|heta|imes|ilde|ag|anh?|frac|riangleq|ext[a-z]*)(?![a-z]))"  # \tau
    r"|\r(?=(?:ho|ight|m|vert|brace|brack)(?![a-z]))"  # \rho
    r"|\n(?=(?:onumber|otag|ewline)(?![a-z]))"  # \nonumber
)
_U_AFTER_BREAK = re.compile(r"\n(?=u(?![a-z])(?![\w() ]*=))")  # \nu, but not a line "u = ..."
_DEFINES_U = re.compile(r"^\s*u(?![a-z])[\w() ]*=", re.MULTILINE)  # u(t) =
_INTACT_NU = re.compile(r"ν|(?<![a-z])nu(?![a-z])")  # ν, nu or \nu


def with_backslashes(text: str, names: Collection[str]) -> str:
    r"""Return the text as it was typed, before its backslashes were taken for escapes.

    A mangled \nu looks like a line that starts with u. It is mended if the `names` that have a
    value include nu and no u. If the model has both, the text is refused, unless an intact nu
    and no other damage show that its backslashes have survived.
    """
    mended = _MANGLED.sub(lambda found: "\\" + _LETTERS[found[0]], text)
    stems = re.findall(r"(?m)^[a-z]+", "\n".join(names))  # nu for nu_1
    if "nu" not in stems or not _U_AFTER_BREAK.search(mended):
        return mended
    if "u" not in stems and not _DEFINES_U.search(mended):
        return _U_AFTER_BREAK.sub(r"\\n", mended)
    if mended != text or not _INTACT_NU.search(text):
        raise ModelError(
            f"A line starts with u, which may be a \\nu whose \\n became a line break. {RAW_HINT} "
            "If it is u, indent that line."
        )
    return mended
