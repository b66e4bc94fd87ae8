"""Rules of spelling for what is random: differentials, Poisson measures and regimes.

Afterwards each differential is one token, such as dt, dB_1 or dN, and nothing is left of the
integrals and arguments with which papers write jumps and switching.
"""

import re
from dataclasses import replace

from epinoise.language.known_names import LABEL, KnownNames, rewritten, without_tilde
from epinoise.language.names import WHITE, without_time, without_underscore
from epinoise.language.parser import FUNCTIONS
from epinoise.language.refusals import INFINITE_ACTIVITY, PAST
from epinoise.language.tokens import OF_TIME, Cursor, Token, Tokens, captured, spaced

# The arguments of a Poisson measure, (dt, du) or (du, dt). They capture u, the size of a jump.
MEASURE = r"\( (?:d ?[ts] , d ?(\w+)|d ?(\w+) , d ?[ts]) \)"
_COMPENSATOR = (
    "An integral over the sizes of jumps needs its Poisson measure, as in N(dt, du). For jumps "
    "of one size, write the rate of the counter in place of the integral and its measure."
)


def jump_integral(names: KnownNames, token: Token, cursor: Cursor) -> Tokens | None:
    """Read ∫_Y η(u) I Ñ(dt, du) as η I Ñ(dt, du), since a counter has jumps of one size."""
    if token != "∫":
        return None
    # A page's text has the domain, which was lowered, as a name after the sign.
    if cursor.peek() not in names.known:
        cursor.accept("Y", "Z", "U", "R", "E")
    integrand: Tokens = []
    while cursor.peek():
        last = cursor.take()
        if last.is_name and (measure := cursor.sees(MEASURE)):
            return [*_without_size(names, integrand, captured(measure)), last]
        integrand.append(last)
    has_levy_measure = re.search(r"\( d ?[uxyz] \)", spaced(cursor.tokens))  # ν(du)
    raise token.error(_COMPENSATOR if has_levy_measure else PAST)


def _without_size(names: KnownNames, integrand: Tokens, size: str) -> Tokens:
    """Rewrite η(u) as η, where u is the `size` of a jump, and refuse any other use of u."""

    def rule(names: KnownNames, token: Token, cursor: Cursor) -> Tokens:
        if token == size:
            raise token.error(
                f"The size of this jump depends on {size}, but a counter has jumps of one "
                "size. For several sizes, give each a counter in [jumps], with its own rate."
            )
        if token not in names.variables:
            cursor.skip(rf"\( {size} \)")
        return [token]

    return rewritten(integrand, rule, "name", names)


def poisson_measure(names: KnownNames, token: Token, cursor: Cursor) -> Tokens | None:
    """Read Ñ(dt, du) as the differential of the counter N, or else of the only counter."""
    if not cursor.skip(MEASURE):
        return None
    name = without_tilde(token)
    is_compensated = name != token
    is_only = len(names.jumps) == 1 and not re.search(r"\d", name)  # N_1 suggests an N_2
    counter = names.counter(f"d{token}") or (min(names.jumps) if is_only else None)
    entry = f'{{ rate = "nu", compensated = {str(is_compensated).lower()} }}'
    if not counter or names.measures.setdefault(counter, name) != name:
        raise token.error(
            f"This is a Poisson measure. Give its total rate in a [jumps] table: {name} = "
            f"{entry}. {INFINITE_ACTIVITY}"
        )
    if names.jumps[counter] != is_compensated:
        raise token.error(
            f"A tilde marks a compensated measure, but [jumps] says otherwise of {counter}. "
            f"As it is printed, that is {counter} = {entry}. Write N - ν(du) dt as Ñ."
        )
    return [token.read_as(f"d{counter}")]


def differential(names: KnownNames, token: Token, cursor: Cursor) -> Tokens | None:
    """Read `d t`, `d B_1` and `dB_t^V` as one name each, and `dB/dt` and `Ḃ` as white noise."""
    name = token.text
    if name == "d" and cursor.peek():
        name += cursor.take()
        # With a death rate d, "d t" is dt only where a differential is due: at the end of a term.
        is_due = names.expects_differentials and cursor.peek() in "+-)]}"
        if name == "dt" and "d" in names.known and not is_due:
            return None
    if is_dotted := name.endswith("_prime") and name not in names.known:
        name = f"d{name.removesuffix('_prime')}"
    if name in names.known or not names.is_differential(name):
        return None
    if counter := names.counter(name):
        if re.search("Ñ|_tilde", name) and not names.jumps[counter]:
            raise token.error(f"A tilde marks a compensated counter, but {counter} is not one.")
        return [token.read_as(f"d{counter}")]
    label = cursor.sees(LABEL)
    if label and captured(label) == "H" and "H" not in names.variables:  # the Hurst index
        message = "Fractional Brownian motion is not supported. Write dB for H = 1/2"
        if "H" in names.known:
            raise token.error(f"{message}.")
        token.warn(f"This is read as ordinary noise. {message}, or dB_H for a label.")
    if name != "dt":
        if label:
            cursor.skip(LABEL)
            name = f"{without_time(name)}_{without_time(captured(label))}"
        elif names.reads_t_as_time:
            name = without_time(name)
        white = [token.read_as(without_underscore(name) + WHITE)]
        if cursor.skip(r"(\( t \) )?(/ d ?t|\} / \{ d ?t)"):  # dB(t)/dt, also within a \frac
            return white
        if is_dotted:
            cursor.skip(OF_TIME)
            return white
    return [replace(token, text=name, end=cursor.last.end)]


def regime(names: KnownNames, token: Token, cursor: Cursor) -> Tokens | None:
    """Read β(r(t)) as β, and σ²(r(t)) as σ², where a [regimes] table switches them."""
    if token in names.variables or token in FUNCTIONS or token == "t":
        return None
    power = cursor.skip(r"\^ (\w+|[{(] \w+ [)}])") if token in names.known else []  # ^2 or ^{2}
    if argument := cursor.skip(r"\( (\w+ \( t \)|\w+_t) \)"):  # (r(t)) or (r_t)
        chain = argument[1]
    elif token in names.switched and (argument := cursor.skip(r"\( [^\W\d]\w* \)")):  # (k) or (t)
        chain = argument[1]
        if chain != "t" and chain in names.known:  # a factor such as (a)
            return None
    else:
        return None
    is_value = chain in names.variables or (chain in names.known and "_t" in chain)
    if is_value or names.is_differential(chain):
        return None
    if not names.switched:
        raise token.error(
            f"{token.raw} seems to switch with a Markov chain {chain}. Say so in a [regimes] "
            f"table: generator = [[-1, 1], [2, -2]], values = {{ {token} = [0.1, 0.5] }}."
        )
    return [token, *power]
