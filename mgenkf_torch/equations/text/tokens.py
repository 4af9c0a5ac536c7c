"""Splits an equation's text into statements, and points at a place in it."""

import difflib
import re
from collections.abc import Iterable
from typing import NamedTuple

from mgenkf_torch.errors import InputError, require

MOST_CHARACTERS = 10_000
_TOKEN = re.compile(
    r"(?P<blank>[^\S\n]+|#.*)|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d][^\W²³]*)"
    r"|(?P<sign>\*\*|[-+*/^()\[\],=:])|(?P<end>[;\n])"
)
_JOINING = ("+", "-", "*", "/", "^", "=", ",")


class Token(NamedTuple):
    kind: str
    word: str
    at: int


def mistake(text: str, at: int, problem: str) -> InputError:
    """It quotes the line, with a mark before the place."""
    opening, number = text.rfind("\n", 0, at) + 1, text.count("\n", 0, at) + 1
    before, after = text[max(opening, at - 40) : at].lstrip(), text[at : at + 30].partition("\n")[0]
    return InputError(f"the equation, line {number}, column {at - opening + 1}: {problem}. Here: {before}>>>{after}")


def nearest(name: str, known: Iterable[str]) -> str:
    """Words for the end of a message, if some known name is like this one."""
    lower = {each.lower(): each for each in sorted(known) if each != name}
    close = difflib.get_close_matches(name.lower(), lower, 1, 0.5)
    return f" (did you mean '{lower[close[0]]}'?)" if close else ""


def statements(text: str) -> list[list[Token]]:
    """Each closes with an `end`. A line goes on within brackets, and across an operator at its end or start."""
    require(isinstance(text, str), f"the equation is {text!r:.60}; give a text, such as 'u_t = 0.1*u_xx'")
    require(
        len(text) <= MOST_CHARACTERS,
        f"the equation has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}; name its repeated parts",
    )
    tokens, at = [], 0
    while at < len(text):
        if not (match := _TOKEN.match(text, at)):
            raise mistake(text, at, f"{text[at]!r} has no meaning here; the signs are + - * / ^ ( ) [ ] , = : and ;")
        if match.lastgroup != "blank":
            tokens.append(Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], at))
        at = match.end()
    found: list[list[Token]] = []
    own: list[Token] = []
    opened: list[Token] = []
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        if token.word in ("(", "["):
            opened.append(token)
        elif token.word in (")", "]") and not (opened and opened.pop().word + token.word in ("()", "[]")):
            raise mistake(text, token.at, f"this '{token.word}' closes nothing; drop it, or open it")
        goes_on = opened or (own and own[-1].word in _JOINING) or (following and following.word in _JOINING)
        if token.kind != "end":
            own.append(token)
        elif own and (token.word == ";" or not goes_on):
            found, own = [*found, [*own, token]], []
    if opened:
        raise mistake(text, opened[-1].at, f"this '{opened[-1].word}' is never closed; close it")
    return [*found, [*own, Token("end", "", own[-1].at + len(own[-1].word))]] if own else found
