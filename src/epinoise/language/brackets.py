"""Bars and spare brackets, rewritten as the brackets and words that they stand for."""

from itertools import takewhile

from epinoise.language.parser import RELATIONS
from epinoise.language.tokens import BRACKETS, Cursor, Token, Tokens, nesting, partners

# The tokens after a bar among which a comparison is looked for. The bound keeps a text with many
# bars from being searched to its end for each.
_FARTHEST = 200


def with_bars_read(tokens: Tokens) -> Tokens:
    """Rewrite |x| as abs(x), and a | or || between an operand and a comparison as `or`."""
    cursor, depth = Cursor(tokens), 0
    result: Tokens = []
    opened: list[tuple[int, Token]] = []  # each open bar, with the depth of brackets around it
    while cursor.peek():
        token = cursor.take()
        depth += nesting(token)
        if token != "|":
            result.append(token)
            continue
        follows_operand = result and result[-1].ends_operand
        after = cursor.position + (cursor.peek() == "|" and token.touches(tokens[cursor.position]))
        if follows_operand and opened and opened[-1][0] == depth:
            result.append(token.read_as(")", "operator"))
            opened.pop()
        elif follows_operand and _starts_comparison(tokens[after : after + _FARTHEST]):
            result.append(token.read_as("or", "operator"))
            cursor.position = after
        else:
            result += [token.read_as("abs"), token.read_as("(", "operator")]
            opened.append((depth, token))
    if opened:
        raise opened[0][1].error(
            "This bar has no partner. Write abs(x), or 'or' between comparisons."
        )
    return result


def _starts_comparison(tokens: Tokens) -> bool:
    """Tell whether a comparison comes before the next bar, or after an opening one: |t| > 9."""
    reach = tokens if tokens[:1] == ["|"] else takewhile(lambda token: token != "|", tokens)
    return not RELATIONS.keys().isdisjoint(reach)


def without_doubled_brackets(tokens: Tokens) -> Tokens:
    """Rewrite I({t - τ}), as equation editors write it, as I(t - τ)."""
    closing = partners(enumerate(tokens))
    spare = set()
    for start, end in closing.items():
        is_argument = start and tokens[start - 1].ends_operand and tokens[start - 1] not in ")]"
        is_doubled = tokens[start] != "{" and closing.get(start + 1) == end - 1
        if is_argument and is_doubled and BRACKETS[tokens[start + 1]] == tokens[end - 1]:
            spare |= {start + 1, end - 1}
    return [token for at, token in enumerate(tokens) if at not in spare]
