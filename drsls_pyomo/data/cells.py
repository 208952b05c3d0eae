"""What one cell of a log means: a number, a missing value or text."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache

MISSING = frozenset(
    {"", "-", "--", "---", "?", "—", "–", ".", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none"}
    | {"<na>", "\\n", "#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!"}
)
_SWITCH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}
_EXPONENT = r"(?:[ed][+-]?\d+)?"
_DECIMAL = {mark: re.compile(rf"[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII) for mark in ".,"}
# Keyed by the decimal mark: the other mark, a space or an apostrophe groups the thousands.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+(?:[{mark}]\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_DATE = r"\d{1,4}[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d{1,4}|[A-Za-z]{3,9} \d\d?,? \d{4}"
_TIME = r"\d+:\d\d(?::\d\d)?(?:[.:]\d+)? ?(?:[AaPp][Mm])? ?(?:[A-Z]{1,5}|[+-]\d\d:?\d*)?"
_STAMP = re.compile(rf"(?:{_DATE})(?:(?:T|,? +){_TIME})?|{_TIME}", re.ASCII)
_LOOKALIKES = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": "", "\ufeff": ""})


def tidy(cell: str) -> str:
    """The cell without padding, or the marks that make a spreadsheet keep it as text."""
    text = cell.translate(_LOOKALIKES).strip()
    if text.startswith('="'):
        text = text[1:]
    return text.strip("'\"").strip()


@lru_cache(maxsize=4096)
def number(cell: str, decimal: str) -> float | None:
    """The cell's value under a decimal mark: NaN if it is missing, None if it is not a number."""
    text = tidy(cell).lower()
    if text in MISSING:
        return math.nan
    if _DECIMAL[decimal].fullmatch(text):
        return float(text.replace(",", ".").replace("d", "e"))
    if _GROUPED[decimal].fullmatch(text):
        return float(re.sub(rf"[^\d+{decimal}-]", "", text).replace(",", "."))
    if text.lstrip("+-") in ("inf", "infinity"):
        return float(text)
    return _SWITCH.get(text)


@lru_cache(maxsize=4096)
def is_missing(cell: str) -> bool:
    return tidy(cell).lower() in MISSING


def is_number(cell: str) -> bool:
    return not is_missing(cell) and (number(cell, ".") is not None or number(cell, ",") is not None)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell proves. 1,234 proves neither; 0,234 and 1,23 prove the comma."""
    proven = set()
    for cell in set(cells):
        fits = [mark for mark in ".," if number(cell, mark) is not None]
        if len(fits) == 1:
            proven.add(fits[0])
    return proven


def is_stamp(cell: str) -> bool:
    """Whether it is a date, a time of day, or both."""
    return len(cell) < 60 and _STAMP.fullmatch(tidy(cell)) is not None
