"""Warnings about two neighbouring factors whose writer may have meant no product.

The parser multiplies whatever stands side by side, so beta(I), e^-mu tau and a/(1 + b)c all load.
Each rule here knows one other thing that such a pair may mean. It returns a message that says how
the pair was read and how to write either meaning, or None. The rules are judgements: they are drawn
so that textbook spellings such as beta(1 - mu) and I^2 S get no warning.
"""

import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

from epinoise.language.names import looks_like_differential
from epinoise.language.parser import FUNCTIONS, Join, Reader
from epinoise.language.refusals import IMPULSE
from epinoise.language.tokens import BRACKETS, Token, Tokens, partners, spaced

# A base, a sign, and an exponent: one token, or after a minus a bracket that holds no product. As
# in I^2, e^-mu and e^-(mu + K).
_BARE_EXPONENT = r"(.+) \^ (?:(- )|\+ )?([\w.]+|(?<=- )\( (?:\w+|.* [-+] .*) \))"
_STEP_NAMES = ("theta", "Theta", "H", "u", "U", "chi")  # by which papers mean Heaviside's step
_USUAL_VALUES = {"e": math.e, "pi": math.pi}
_ROUNDING = 0.05  # a parameter e = 2.7 or pi = 3.1 still means the constant
_LONGEST_SHOWN = 60  # characters that a message quotes


def shown(tokens: Tokens) -> str:
    """Write tokens in their plain spelling, with a space wherever one was typed."""
    rest = (b if a.touches(b) or a.offset == b.offset else f" {b}" for a, b in pairwise(tokens))
    return (tokens[0] + "".join(rest))[:_LONGEST_SHOWN]


@dataclass(frozen=True)
class ProductDoubts:
    """The rules, with what they may know of the model."""

    parameters: Mapping[str, float]
    variables: Collection[str] = ()  # compartments and definitions
    lags: Collection[str] = ()  # the delays that the equations have, such as "tau"

    def about_products(self, reader: Reader) -> Iterator[str]:
        """Yield, for each pair of factors, the message of the first rule that has one."""
        inner = _within_functions(reader.tokens)
        for join in reader.joins:
            if join.operator:
                message = self._star(join, join.operator) or self._exponent(join)
            elif looks_like_differential(join.first):
                message = self._exponent(join)
            else:
                message = (
                    self._call(join, inner)
                    or self._exponent(join)
                    or self._denominator(join)
                    or self._remark(join)
                    or self._lost_bar(join)
                )
            if message:
                yield (join.operator or join.first).marked(message)

    def _star(self, join: Join, star: Token) -> str | None:
        """Doubt `S* - S` and `β S* I`, where the star may mark an equilibrium."""
        name, first = join.last, join.first
        if not name.is_name or star.raw not in "*∗":
            return None
        is_attached, is_apart = name.touches(star), not star.touches(first)
        if first == "-" and first.touches(after := join.right[1]):  # gamma*-I is fine; (S*-S) not
            are_variables = after in self.variables and name in self.variables
            is_marked = is_attached and (are_variables or join.before in BRACKETS or is_apart)
            is_doubtful = is_marked or after == name
        else:  # a sign follows, or "S* I" is no part of "beta* S* I"
            is_marked = is_attached and is_apart and name in self.variables and join.before != "*"
            is_doubtful = first in ("+", "-") or (
                is_marked and star.line == first.line and self._starts_value(join)
            )
        if not is_doubtful:
            return None
        return (
            f"The star is read as a product: {name}*({shown(join.right)}). If {name}* "
            f"is a value of its own, name it {name}_star; otherwise write the product so."
        )

    def _call(self, join: Join, inner: Collection[int]) -> str | None:
        """Doubt `beta(I)`, `c[2]`, `S(0)` and `(S I)(t - tau)`, which look like calls."""
        _, left, _, right, _ = join
        name, opening = join.last, join.first
        if opening not in BRACKETS:
            return None
        end = max(at for at, token in enumerate(right) if token == BRACKETS[opening])
        inside, argument = spaced(right[1:end]), shown(right[1:end])
        has_variable = any(token in self.variables for token in left)
        # In exp(-k(t - tau)) the product is meant. Elsewhere, tau stands for a delay.
        is_outer = name.offset not in inner
        lag = inside.startswith("t - ") and inside.removeprefix("t - ")
        is_delay = lag and (lag in self.lags or (is_outer and re.fullmatch(r"tau\w*", lag)))
        is_shifted = is_outer and re.fullmatch(r"t [-+] .*|\w+ - t", inside)  # t - 10 or T - t
        reading = f"This is read as a product: {shown(left)}*({argument})."
        if is_shifted and name == "delta":
            return f"{reading} If you mean that, write the *. {IMPULSE}"
        if is_shifted and name in _STEP_NAMES and not is_delay:
            return f"{reading} For a step, write step({argument}); else write the *."
        is_next = re.fullmatch(r"\}?(\\left)?", name.gap_to(opening))
        if name == "I" and is_next and re.match("t [<>]", inside):
            return f"{reading} For an indicator alone, leave the I out; else write the *."
        if inside == "t" or (lag and has_variable) or is_delay:
            return (
                f"{reading} Only a compartment or a definition takes a time, as in I(t - tau). "
                "If you mean the product, write the *."
            )
        is_argument = (
            re.fullmatch(r"[\w.]+( \( t( - \w+)? \))?", inside)  # beta(I) or beta(I(t - tau))
            or (has_variable and re.fullmatch(r"- \w+", inside))  # I(-tau)
            or (opening != "(" and re.fullmatch(r"- \w+|[ijknt] [-+] \d+", inside))  # S[i + 1]
        )
        if len(left) > 1 or not name.is_name or not is_argument:
            return None
        return (
            f"{reading} For a function, define {name}(x) = ...; for an index, use a name like "
            f"{name}_1. If you mean the product, write the *."
        )

    def _exponent(self, join: Join) -> str | None:
        """Doubt `e^-mu tau` and `cos(w)t`: an exponent or an argument ends at its first factor."""
        _, left, operator, right, _ = join
        if left[0] in ("sin", "cos") and not operator and "t" in right and "t" not in left:
            return "This is read as a factor. For a season, put it inside: cos(2*pi*t/365)."
        if not (power := re.fullmatch(_BARE_EXPONENT, spaced(left))):
            return None
        base, minus, exponent = power.groups()
        if exponent.count("(") != exponent.count(")") or not self._starts_value(join):
            return None
        first = join.first
        is_euler = base == "e" and not self._is_redefined("e")
        is_constant, is_time = first.is_number or first in self.parameters, first == "t"
        is_rate = is_time or (minus and is_constant)  # the second half of e^mu t or of e^-mu tau
        if operator == "/":  # I^1/2, I^2/3 and e^-t/tau
            fraction = f"{exponent}/{first}"
            is_root = (exponent == "1" and not minus) or fraction in ("2/3", "3/2", "3/4")
            is_doubtful = is_constant and (is_root or exponent == "t" or (is_euler and minus))
        elif exponent[0].isdigit():  # e^-0.1t and I^2K
            is_tight = not operator and join.last.touches(first)
            is_late = base in self.variables and is_constant
            is_doubtful = (is_euler and is_rate) or (is_tight and (is_euler or is_late))
        elif exponent in self.parameters and not operator:  # e^-mu I and 2^-mu t
            is_doubtful = is_euler or is_rate
        else:  # e^-mu*tau
            is_doubtful = is_euler and is_rate
        if not is_doubtful:
            return None
        stem, _, raised = shown(left).rpartition("^")
        rest = (operator or "*") + shown(right)
        return (
            f"This is read as ({shown(left)}){rest}, with {shown(right)} outside the exponent. "
            f"Write that, or {stem}^({raised}{rest})."
        )

    def _denominator(self, join: Join) -> str | None:
        """Doubt `a/(1 + b) (1 + c)` and `a/(1 + b)c`, whose last factor is above the bar."""
        both_saturate = join.left[:3] == join.right[:3] == ["(", "1", "+"]
        if join.before != "/" or not (both_saturate or join.last.touches(join.first)):
            return None
        left, right = shown(join.left), shown(join.right)
        return (
            f"This is read as .../{left}*{right}, with {right} above the fraction bar. "
            f"Write that, or .../({left}*{right})."
        )

    def _remark(self, join: Join) -> str | None:
        """Doubt a label, a reference or a condition that stands beside a formula."""
        last, first, right = join.last, join.first, shown(join.right)
        if last.line != first.line and not first.is_latex:
            return None  # `_lost_bar` has the better message
        is_apart = re.search(r"quad|\\\\|[^\S\n]{3}", last.gap_to(first))  # by a wide space
        ends_line = not join.after or join.after.line != first.line
        label = re.fullmatch(r"[(\[] ?([\d.-]+[a-z]?|[a-z]) ?[)\]]", right)  # (3.1), [2] or (b)
        is_label = ends_line and label and label[1] not in self.variables
        is_condition = re.search("[<>]", right) and not re.search(r"\bt\b", right)  # (h > 2)
        follows_one = join.left == ["1"] and not last.touches(first)  # R0 < 1 σ < 2
        if not (is_apart or is_label or is_condition or follows_one):
            return None
        return (
            f"This is read as a product with {right}. If so, write the *. If it numbers the "
            "equation or is a remark, leave it out; between conditions, write 'and'."
        )

    def _lost_bar(self, join: Join) -> str | None:
        """Doubt a factor on the next line, the N of βSIN, and a constant after a compartment.

        A copy from a PDF puts a denominator or an exponent there, while a product would have its
        constants first.
        """
        before, last, first = join.before, join.last, join.first
        if first.is_latex:
            return None
        above = before if join.left[0] in BRACKETS else join.left[0]
        is_total = re.fullmatch(r"N(_?\w)?", first) and above in self.variables  # N or N_h
        is_greek = "GREEK" in unicodedata.name(first.raw[0], "")
        if is_greek and last in self.variables and last.touches(first):
            # A Greek constant may follow a lone compartment, as in Iγ; in βSIα it was raised.
            is_late = before and before.is_name and before.touches(last)
        else:
            is_late = (
                re.fullmatch("[A-Za-ce-z]", spaced(join.right))  # one letter, but not d
                and any(token in self.variables for token in join.left)
                and (last, first) != (")", "D")  # a chemostat's (S0 - S)D
            )
        if last.line == first.line and not is_total and not (is_late and first in self.parameters):
            return None
        right = shown(join.right)
        return (
            f"This is read as a product with {right}, but the bar of a fraction, a power or an "
            f"'and' may have been lost in copying. If it is a product, write *{right}."
        )

    def _is_redefined(self, name: str) -> bool:
        """Tell whether the model has given e or pi another meaning."""
        usual = _USUAL_VALUES[name]
        return name in self.variables or abs(self.parameters.get(name, usual) - usual) > _ROUNDING

    def _has_value(self, name: str) -> bool:
        """Tell whether a name is a parameter or a variable."""
        return name in self.parameters or name in self.variables

    def _starts_value(self, join: Join) -> bool:
        """Tell whether the right factor is no differential and no function's call."""
        return not join.first.is_name or join.first == "t" or self._has_value(join.first)


def _within_functions(tokens: Tokens) -> set[int]:
    """Return the offsets of the tokens in a function's argument or in an exponent."""
    return {
        token.offset
        for start, end in partners(enumerate(tokens)).items()
        if start and tokens[start - 1] in ("^", *FUNCTIONS)
        for token in tokens[start:end]
    }
