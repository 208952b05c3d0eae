"""Match a column name as a person typed it to the name as an instrument wrote it."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from ..errors import InputError, suggestion

_TRAILING_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])$")
_SPREADSHEET_QUOTE = re.compile(r"^'(?=[=+@-])")  # which keeps such a name from being run as a formula
_LOOP_ROLES = {"pv": "pv", "sp": "sp", "sv": "sp", "setpoint": "sp", "op": "op", "mv": "op", "co": "op"}
_LOOP_PART = re.compile(rf"(|.*?)(?:^|[._/:\s-])({'|'.join(_LOOP_ROLES)})(?:\s*[(\[].*)?", re.I)


def clean(name: str) -> str:
    text = unicodedata.normalize("NFC", name).replace("\ufeff", "").replace("\u200b", "")
    return _SPREADSHEET_QUOTE.sub("", " ".join(text.split()))


def _compact(name: str) -> str:
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", clean(name))).replace("[", "(").replace("]", ")")


def _same_but_for_unit(first: str, second: str) -> bool:
    return _TRAILING_UNIT.sub("", first) == second or first == _TRAILING_UNIT.sub("", second)


def find_column(wanted: str, columns: Sequence[Sequence[str]], where: str) -> int:
    """The position of `wanted` among columns that each answer to some names.

    An exact match wins; then one that ignores spacing, or where either side leaves out a unit in
    brackets; then one that also ignores case. Two different units never match, nor do t and T (K).
    """
    target = _compact(wanted)
    for matches in (
        lambda name: clean(name) == clean(wanted),
        lambda name: _compact(name) == target,
        lambda name: _same_but_for_unit(_compact(name), target),
        lambda name: _compact(name).casefold() == target.casefold(),
        lambda name: (
            min(len(target), len(_compact(name))) > 1
            and _same_but_for_unit(_compact(name).casefold(), target.casefold())
        ),
    ):
        found = [i for i, names in enumerate(columns) if any(name and matches(name) for name in names)]
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " and ".join(str(i + 1) for i in found)
            raise InputError(f"{where}: {wanted!r} fits columns {numbers}; give its full name or its number")
    known = [clean(names[0]) for names in columns if names and names[0]]
    advice = (
        suggestion(wanted, known)
        if known
        else "No header fits the rows: give columns by number from 1, or set data.header or data.separator."
    )
    if not all(name.isascii() for name in known):
        advice += " If the names look garbled, set data.encoding."
    raise InputError(f"{where}: there is no column {wanted!r}. {advice}")


def loop_part(name: object) -> tuple[str, str]:
    """The tag and the role in a name like TI101.PV: "pv" is measured, "sp" is its aim, and "op" is set."""
    found = _LOOP_PART.fullmatch(clean(str(name)))
    return (found[1].casefold(), _LOOP_ROLES[found[2].casefold()]) if found else (clean(str(name)).casefold(), "")


def set_point_columns(outputs: Iterable[object], names: Iterable[object]) -> dict[str, str]:
    """For each output, the name that marks its set point, if there is one."""
    aims = {loop_part(name)[0]: name for name in names if isinstance(name, str) and loop_part(name)[1] == "sp"}
    return {name: aims[tag] for name in outputs if isinstance(name, str) and (tag := loop_part(name)[0]) in aims}
