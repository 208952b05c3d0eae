"""Parse a balance such as "stock + order[-2] - demand" into its coefficients. Nothing is ever evaluated.

    sum     = product {("+" | "-") product}
    product = factor {("*" | "/") factor}
    factor  = ("+" | "-") factor | number | name ["[" "-" steps "]"] | "(" sum ")"

A name is one of the known columns as it stands, a word, or any text between backticks.
"""

import math
import re
from collections.abc import Sequence
from typing import NoReturn

from ..core.dynamics import MAX_LAGS
from ..errors import InputError, suggestion

Term = tuple[str, int] | None  # a column and how many steps earlier, or None for the constant
Linear = dict[Term, float]

MAX_LENGTH = 10_000
_MAX_NESTING = 50
_SHOWN = 40  # characters on each side of a fault
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORD = re.compile(r"[^\W\d]\w*")
_QUOTED = re.compile(r"`([^`]+)`")
_LAG = re.compile(r"\[\s*([-+\u2212]?)\s*([0-9]{1,9})\s*\]")
_SIGNS = {"+": 1.0, "-": -1.0, "\u2212": -1.0}
_HINTS = {
    "=": "write only the right side: the key is the left one",
    "^": "a power is not linear",
    ",": "write numbers with a decimal point, and no comma",
    "(": "a function is not linear; a product needs *, and an earlier step is written as name[-1]",
    "[": "only a column can have a lag",
    ")": "this bracket was never opened",
}


def _scaled(linear: Linear, factor: float) -> Linear:
    return {term: factor * value for term, value in linear.items()}


def _constant(linear: Linear) -> float | None:
    return linear[None] if set(linear) == {None} else None


class _Parser:
    def __init__(self, text: str, key: str, names: Sequence[str], is_open: bool) -> None:
        self._text, self._key, self._is_open = text, key, is_open
        self._names = sorted(filter(None, names), key=len, reverse=True)
        self._at = 0

    def _fail(self, reason: str, at: int | None = None) -> NoReturn:
        at = self._at if at is None else at
        first = max(at - _SHOWN, 0)
        shown = "".join(letter if letter.isprintable() else " " for letter in self._text[first : at + _SHOWN])
        raise InputError(f"{self._key}, at character {at + 1}: {reason}\n    {shown}\n    {' ' * (at - first)}^")

    def _next(self) -> str:
        """The next character that is no space, or "" at the end."""
        while self._text[self._at : self._at + 1].isspace():
            self._at += 1
        return self._text[self._at : self._at + 1]

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self._text, self._at):
            self._at = found.end()
        return found

    def whole(self) -> Linear:
        linear = self._sum(0)
        if left := self._next():
            self._fail(_HINTS.get(left, "+, -, * or / is missing here"))
        return linear

    def _finite(self, linear: Linear, at: int) -> Linear:
        if not all(map(math.isfinite, linear.values())):
            self._fail("the number is too large", at)
        return linear

    def _sum(self, depth: int) -> Linear:
        total = self._product(depth)
        while self._next() in _SIGNS:  # the sign is then read as the factor's own
            at, added = self._at, self._product(depth)
            total |= self._finite({term: total.get(term, 0.0) + value for term, value in added.items()}, at)
        return total

    def _product(self, depth: int) -> Linear:
        left = self._factor(depth)
        while (operator := self._next()) in ("*", "/"):
            at = self._at
            self._at += 1
            if self._next() == "*":
                self._fail(_HINTS["^"], at)
            right = self._factor(depth)
            if operator == "*" and _constant(right) is None:
                left, right = right, left
            if (number := _constant(right)) is None:
                self._fail(f"a {'product of columns' if operator == '*' else 'division by a column'} is not linear", at)
            if operator == "/" and number == 0:
                self._fail("this divides by 0", at)
            left = self._finite(_scaled(left, number if operator == "*" else 1 / number), at)
        return left

    def _factor(self, depth: int) -> Linear:
        letter, at = self._next(), self._at
        if depth > _MAX_NESTING:
            self._fail("the brackets and signs are nested too deeply")
        if (name := self._known_name()) is not None:
            return {(name, self._lag()): 1.0}
        if letter in _SIGNS:
            self._at += 1
            return _scaled(self._factor(depth + 1), _SIGNS[letter])
        if letter == "(":
            self._at += 1
            inner = self._sum(depth + 1)
            if (left := self._next()) != ")":
                self._fail(*(("+, -, *, / or ) is missing here",) if left else ("this bracket is never closed", at)))
            self._at += 1
            return inner
        if number := self._take(_NUMBER):
            return self._finite({None: float(number[0])}, at)
        if not (found := self._take(_QUOTED) or self._take(_WORD)):
            self._fail("a column or a number is missing here")
        name = found[found.lastindex or 0]
        if self._next() == "(":
            self._fail(_HINTS["("], at)
        if name not in self._names and not self._is_open:
            self._fail(f"{name!r} is no output, input or disturbance. {suggestion(name, self._names)}", at)
        return {(name, self._lag()): 1.0}

    def _known_name(self) -> str | None:
        """The longest that stands here whole. One that reads as a number needs backticks."""
        for name in self._names:
            end = self._at + len(name)
            is_whole = not re.match(r"\w\w", name[-1] + self._text[end : end + 1])
            if self._text.startswith(name, self._at) and is_whole and not _NUMBER.fullmatch(name):
                self._at = end
                return name
        return None

    def _lag(self) -> int:
        if self._next() != "[":
            return 0
        at = self._at
        if not (found := self._take(_LAG)):
            self._fail("a lag is a whole number of steps, as in [-2]")
        steps = int(found[2])
        if steps and _SIGNS.get(found[1], 1.0) > 0:
            self._fail(f"a later step is not known yet; {steps} step(s) earlier is [-{steps}]", at)
        if steps >= MAX_LAGS:
            self._fail(f"the lag is past the size limit of {MAX_LAGS - 1} steps", at)
        return steps


def parse_equation(text: str, key: str, names: Sequence[str], is_open: bool = False) -> Linear:
    """The coefficient of each term. With `is_open`, a name may also be one that is not known yet."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key} is past the size limit of {MAX_LENGTH:,} characters")
    return _Parser(text, key, names, is_open).whole()
