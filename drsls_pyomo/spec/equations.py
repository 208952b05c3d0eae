"""From text such as "stock + order[-2] - demand" to `Balances`. Python's parser reads it, and nothing is evaluated.

A name is one of the known columns as it stands, a word, or any text between backticks. A min or a max within a longer
expression, and the amount that an uncertain price multiplies, become flows of their own, named by their text.
"""

import ast
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from ..core.balances import EQUAL, LEAST, MOST, Balances
from ..core.dynamics import MAX_LAGS
from ..errors import InputError, suggestion

MAX_LENGTH = 10_000
MAX_COLUMNS = 500
_SHOWN = 40  # characters on each side of a fault
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SENSES = {"min": LEAST, "max": MOST}
_HINTS = {
    "=": "write only the right side: the key is the left one",
    ",": "write numbers with a decimal point, and no comma",
    "(": "this bracket is never closed",
    ")": "this bracket was never opened",
}


@dataclass(frozen=True)
class Term:
    """A column so many steps earlier, or the constant if it has no name.

    `price` is a disturbance that multiplies it.
    """

    name: str = ""
    lag: int = 0
    price: str = ""


Linear = dict[Term, float]
_ONE = Term()


@dataclass
class Definition:
    sense: int
    pieces: list[Linear]


def _scaled(linear: Linear, factor: float) -> Linear:
    return {term: factor * value for term, value in linear.items()}


@dataclass
class _Walker:
    """Reads one expression, and adds the flows that it implies to `flows`."""

    text: str
    key: str
    settled: Sequence[str]  # the outputs, the inputs and the flows
    disturbances: Sequence[str] | None  # None takes any other name for one
    numbers: Mapping[str, float]  # an item's own, by name
    flows: dict[str, Definition]
    names: dict[int, str] = field(default_factory=dict)  # by place in the text

    def fail(self, reason: str, at: int) -> NoReturn:
        first = max(at - _SHOWN, 0)
        shown = "".join(letter if letter.isprintable() else " " for letter in self.text[first : at + _SHOWN])
        raise InputError(f"{self.key}, at character {at + 1}: {reason}\n    {shown}\n    {' ' * (at - first)}^")

    @property
    def _known(self) -> list[str]:
        return [*self.settled, *(self.disturbances or ()), *self.numbers]

    def _in_python(self) -> str:
        """The same length, with each name blanked to underscores, so that any name is Python's and places still
        count.
        """
        odd = [name for name in self._known if name and not re.fullmatch(rf"[^\W\d]\w*|{_NUMBER}", name)]
        as_they_stand = [re.escape(name) + r"(?!(?<=\w)\w)" for name in sorted(odd, key=len, reverse=True)]

        def blanked(found: re.Match[str]) -> str:
            if re.fullmatch(_NUMBER, found[0]):
                return found[0]
            self.names[found.start()] = found[1] or found[0]
            return "_" * len(found[0])

        text = re.sub("|".join(["`([^`]+)`", *as_they_stand, _NUMBER, r"[^\W\d]\w*"]), blanked, self.text)
        return re.sub(r"[^\w .,+*/^=()\[\]-]", "?", re.sub(r"\s", " ", text.replace("\u2212", "-")), flags=re.ASCII)

    def whole(self) -> Definition:
        if len(self.text) > MAX_LENGTH:
            raise InputError(f"{self.key} is past the size limit of {MAX_LENGTH:,} characters")
        self.text = self.text.strip()
        try:
            tree = ast.parse(self._in_python(), mode="eval").body
            found = self._call(tree) if isinstance(tree, ast.Call) else Definition(EQUAL, [self._linear(tree)])
        except SyntaxError as error:
            at = min(error.offset or len(self.text) + 1, len(self.text) + 1) - 1
            self.fail(_HINTS.get(self.text[at : at + 1], "a column, a number or one of + - * / is missing here"), at)
        except (RecursionError, MemoryError):
            self.fail("the brackets and signs are nested too deeply", 0)
        except OverflowError:
            self.fail("a number is too large", 0)
        if not all(math.isfinite(value) for piece in found.pieces for value in piece.values()):
            self.fail("a number is too large", 0)
        return found

    def _call(self, node: ast.Call) -> Definition:
        sense = _SENSES.get(self.names.get(node.col_offset, "")) if isinstance(node.func, ast.Name) else None
        if sense is None or node.keywords or len(node.args) < 2:
            reason = "the only functions are min and max, of two terms or more. An earlier step is written as name[-1]"
            self.fail(reason, node.col_offset)
        pieces = list(map(self._linear, node.args))
        if any(term.price for piece in pieces for term in piece):
            self.fail("a min or a max takes linear terms", node.col_offset)
        return Definition(sense, pieces)

    def _as_flow(self, node: ast.expr, definition: Definition) -> str:
        name = f"({self.text[node.col_offset : node.end_col_offset]})"
        self.flows[name] = definition
        return name

    def _linear(self, node: ast.expr) -> Linear:
        total: Linear = {}
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):  # a long sum is a deep tree
            for term, value in self._linear(node.right).items():
                total[term] = total.get(term, 0.0) + (value if isinstance(node.op, ast.Add) else -value)
            node = node.left
        for term, value in self._product(node).items():
            total[term] = total.get(term, 0.0) + value
        return total

    def _product(self, node: ast.expr) -> Linear:
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return {_ONE: float(number)}
            case ast.Name():
                return self._column(node, 0)
            case ast.Subscript(value=ast.Name() as name, slice=steps):
                return self._column(name, self._lag(steps))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return _scaled(self._linear(operand), -1 if isinstance(sign, ast.USub) else 1)
            case ast.Call():
                return {Term(self._as_flow(node, self._call(node))): 1.0}
            case ast.BinOp(op=ast.Div(), left=left, right=right):
                if set(divisor := self._linear(right)) != {_ONE} or not divisor[_ONE]:
                    self.fail("a division has to be by a number other than 0", right.col_offset)
                return _scaled(self._linear(left), 1 / divisor[_ONE])
            case ast.BinOp(op=ast.Mult(), left=left, right=right):
                return self._times(left, right)
            case ast.Tuple():
                self.fail(_HINTS[","], self.text.find(",", node.col_offset))
        return self.fail(
            "this is not linear: only + - * /, min, max and lags such as name[-1] are known", node.col_offset
        )

    def _times(self, left: ast.expr, right: ast.expr) -> Linear:
        sides = [(node, self._linear(node)) for node in (left, right)]
        for (_, factor), (_, other) in (sides, sides[::-1]):
            if set(factor) == {_ONE}:
                return _scaled(other, factor[_ONE])
        for (_, factor), (node, other) in (sides, sides[::-1]):
            is_settled = (term.name in self.settled or term.name in self.flows or term.lag for term in factor)
            if not any(is_settled) and not any(term.price for term in (*factor, *other)):
                amount = self._as_flow(node, Definition(EQUAL, [other]))
                return {Term(amount, price=term.name): value for term, value in factor.items()}
        return self.fail(
            "a product of columns is not linear, unless one is a disturbance that prices a flow", left.col_offset
        )

    def _lag(self, node: ast.expr) -> int:
        found = self._linear(node)
        if set(found) != {_ONE} or not found[_ONE].is_integer():
            self.fail("a lag is a whole number of steps, as in [-2]", node.col_offset)
        if (steps := -int(found[_ONE])) < 0:
            self.fail(f"a later step is not known yet; an earlier one is written as [{steps}]", node.col_offset)
        if steps >= MAX_LAGS:
            self.fail(f"the lag is past the size limit of {MAX_LAGS - 1} steps", node.col_offset)
        return steps

    def _column(self, node: ast.Name, lag: int) -> Linear:
        name = self.names.get(node.col_offset, "")
        if node.id != "_" * len(node.id) or not name:
            self.fail("one of + - * / is missing here", node.col_offset)
        if name in self.settled or name in (self.disturbances or ()):
            return {Term(name, lag): 1.0}
        if name in self.numbers and not lag:
            return {_ONE: self.numbers[name]}
        if self.disturbances is not None:
            advice = suggestion(name, self._known)
            self.fail(f"{name!r} is no output, input, flow or disturbance. {advice}", node.col_offset)
        return {Term(name, lag): 1.0}


def parse_balances(
    equations: Mapping[str, str],
    flows: Mapping[str, str],
    inputs: Sequence[str],
    disturbances: Sequence[str] | None,
    numbers: Mapping[str, float] | None = None,
) -> Balances:
    """With no `disturbances`, any name that is not otherwise known is one."""
    settled = [*equations, *inputs, *flows]
    names = [*settled, *(disturbances or ())]
    if not equations or len(names) > MAX_COLUMNS:
        raise InputError(f"model.equations needs at least one equation, and takes at most {MAX_COLUMNS} columns")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{repeated[0]!r} stands twice among the outputs, the inputs, the flows and the disturbances")
    within: dict[str, Definition] = {}
    following: dict[str, Definition] = {}
    for table, texts, found in (("flows", flows, within), ("equations", equations, following)):
        for name, text in texts.items():
            definition = _Walker(text, f"model.{table}.{name}", settled, disturbances, numbers or {}, within).whole()
            terms = [term for piece in definition.pieces for term in piece]
            if later := [term.name for term in terms if term.name in flows.keys() - within.keys() and not term.lag]:
                raise InputError(f"model.flows.{name} reads {later[0]!r}, which has to stand above it")
            if found is following and any(term.price for term in terms):
                raise InputError(f"model.equations.{name}: a product of columns is not linear")
            if found is following and definition.sense != EQUAL:
                within[f"({text.strip()})"] = definition
                definition = Definition(EQUAL, [{Term(f"({text.strip()})"): 1.0}])
            found[name] = definition
    return _as_balances(following, within, inputs, disturbances)


def _as_balances(
    outputs: dict[str, Definition],
    flows: dict[str, Definition],
    inputs: Sequence[str],
    disturbances: Sequence[str] | None,
) -> Balances:
    pieces = [(name, one.sense, piece) for name, one in (outputs | flows).items() for piece in one.pieces]
    terms = [(row, term, value) for row, (_, _, piece) in enumerate(pieces) for term, value in piece.items()]
    used = (name for _, term, _ in terms for name in (term.name, term.price) if name)
    columns = list(dict.fromkeys([*outputs, *inputs, *flows, *(disturbances or ()), *used]))
    taps = np.zeros((len(pieces), 1 + max(1, *(term.lag for _, term, _ in terms)), len(columns)))
    constants = np.zeros(len(pieces))
    bills = []
    for row, term, value in terms:
        if term.price:
            bills.append((columns.index(pieces[row][0]), columns.index(term.price), columns.index(term.name), value))
        elif term.name:
            taps[row, term.lag, columns.index(term.name)] = value
        else:
            constants[row] = value
    return Balances(
        tuple(outputs),
        tuple(inputs),
        tuple(flows),
        tuple(columns[len(outputs) + len(inputs) + len(flows) :]),
        taps,
        constants,
        np.array([columns.index(name) for name, _, _ in pieces]),
        np.array([sense for _, sense, _ in pieces]),
        np.array([bill[:3] for bill in bills], dtype=np.intp).reshape(-1, 3),
        np.array([bill[3] for bill in bills]),
    )
