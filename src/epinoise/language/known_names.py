"""The names of one model, and what a spelling stands for among them."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from epinoise.language.latex_commands import LETTERS
from epinoise.language.names import BROWNIAN, as_declared, without_time
from epinoise.language.tokens import Cursor, Token, Tokens, captured

# The pattern of what may be a raised label: ^{(M)}, ^{A} or ^A.
LABEL = r"\^ (?:\{ \( (\w+) \) \}|[({] (\w+) [)}]|(\w+))"


@dataclass(frozen=True)
class KnownNames:
    """All that a rule of spelling may know about the model."""

    known: Collection[str]  # all that have a meaning: parameters, variables and t
    variables: Collection[str] = ()  # compartments and definitions
    labelled: Collection[str] = ()  # the variables that were declared as X^a
    switched: Collection[str] = ()  # the parameters that switch with the regime
    jumps: Mapping[str, bool] = field(default_factory=dict)  # is each counter compensated?
    words: Collection[str] = ()  # all tokens of the equations, before they were respelled
    # For each counter, the Poisson measure that it was read for. Two must not share one.
    measures: dict[str, str] = field(default_factory=dict)
    reads_t_as_time: bool = False  # is dB_t the same as dB? Otherwise t is a label like any other.
    expects_differentials: bool = False  # is this the right side of dX, and not of dX/dt?

    def meaning(self, name: str) -> str | None:
        """Return the known name that a spelling stands for, as S_t stands for S."""
        if found := as_declared(name, self.known):
            return found
        if found := as_declared(without_time(name), self.variables):
            return found
        if name.startswith("var") and name[3:].partition("_")[0] in LETTERS:
            # \varphi is phi, unless the equations have both.
            has_both = any(re.search(f"(?<!var){name[3:]}", word) for word in self.words)
            return None if has_both else as_declared(name[3:], self.known)
        stem = re.fullmatch(r"(\w+?)_[^\W\d_]+_t", name)  # beta_r_t, from β_{r_t}
        return stem and as_declared(stem[1], self.switched)

    def counter(self, name: str) -> str | None:
        """Return the Poisson counter of which a name is the differential: N for dN_t or dÑ."""
        if not name.startswith("d"):
            return None
        stem = without_time(without_tilde(name[1:]))
        return (
            as_declared(name[1:], self.jumps)
            or as_declared(stem, self.jumps)
            or as_declared(f"{stem}_tilde", self.jumps)
        )

    def is_differential(self, name: str) -> bool:
        """Tell whether a name is dt, a counter's, or like dB while B has no other meaning."""
        is_brownian = BROWNIAN.fullmatch(name) and not self.meaning(name[1:])
        return bool(name == "dt" or is_brownian or self.counter(name))

    def with_label(self, name: str, cursor: Cursor) -> str | None:
        """Return the known name I_A if `name` is I and ^A comes next, unless that is a power."""
        if not (label := cursor.sees(LABEL)):
            return None
        raised = captured(label)
        meant = as_declared(f"{without_time(name)}_{raised}", self.known)
        both_have_values = self.meaning(name) and (raised[0].isdigit() or self.meaning(raised))
        # Nobody writes the power 0, or the power (2) in braces. R^0, though, is not R0.
        is_power = both_have_values and (raised != "0" or meant == "R0") and not label[1]
        return meant if meant in self.labelled or not is_power else None


def without_tilde(name: str) -> str:
    """Return N for N_tilde or Ñ, by which papers mean a compensated N."""
    return name.removesuffix("_tilde").replace("Ñ", "N")


# A rule of spelling gets one token, and a cursor just after it from which it may read on. It
# returns the tokens to put in the place of all these, or None to leave them as they are.
Rule = Callable[[KnownNames, Token, Cursor], Tokens | None]


def rewritten(tokens: Tokens, rule: Rule, kind: str, names: KnownNames) -> Tokens:
    """Apply a rule from left to right, at each token of one kind."""
    cursor = Cursor(tokens)
    result: Tokens = []
    while cursor.position < len(tokens):
        token = tokens[cursor.position]
        cursor.position = after = cursor.position + 1
        if token.kind != kind or not (change := rule(names, token, cursor)):
            change, cursor.position = [token], after
        result += change
    return result
