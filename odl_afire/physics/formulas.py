"""Chemical formulas as chemists write them: with brackets, subscripts and water of hydration."""

import re
import unicodedata
from collections import Counter

from .disk_cache import kept_on_disk

_PLAIN = str.maketrans("[]\N{FRACTION SLASH}", "()/")
_DOTS = r"[·•∙⋅*]"
_AMOUNT = r"\d+/[1-9]\d*|\d+(?:\.\d+)?"
# A full stop or a space before water, unless the stop is that of "0.5" and follows an element.
_BEFORE_WATER = re.compile(
    rf"(?<![A-Za-z)]0)(?:\.|(?<=\w) +(?=\d))(?= *(?:{_AMOUNT})? *(?:H2O|\(H2O\))$)"
)


def count_atoms(formula: str) -> dict[str, float]:
    """Return the number of atoms of each element, or nothing if `formula` is not one.

    >>> count_atoms("CaCl2.2H2O") == {"Ca": 1, "Cl": 2, "H": 4, "O": 2}
    True
    """
    text = unicodedata.normalize("NFKC", formula).strip().translate(_PLAIN)
    text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    if not re.search(_DOTS, text):
        text = _BEFORE_WATER.sub("·", text, count=1)
    text = re.sub(r"\. *(?=[A-Z(])", "·", text)
    _require_one_reading(text, formula)

    atoms: Counter[str] = Counter()
    for part in re.split(_DOTS, text.replace(" ", "")):
        amount = re.match(_AMOUNT, part)
        above, _, below = (amount[0] if amount else "1").partition("/")
        counts = _compound(part[amount.end() if amount else 0 :])
        if not counts:
            return {}
        atoms.update({z: n * float(above) / float(below or 1) for z, n in counts.items()})
    return dict(atoms)


@kept_on_disk("xraydb")
def _compound(formula: str) -> dict[str, float]:
    import xraydb

    try:
        return xraydb.chemparse(formula)
    except ValueError:
        return {}


def _require_one_reading(text: str, formula: str) -> None:
    for part in re.split(_DOTS, text):
        if re.search(r"[A-Za-z)]0\d|^\W*\d*(?!C\d)[A-Z][a-z]?\d+0\d*$|\.\d+H20$", part):
            raise ValueError(f"{formula!r} seems to have the digit 0 for the letter O, oxygen")
        if re.search(r"\d +\d", part):
            raise ValueError(f"{formula!r} has a space between numbers: join compounds with '·'")
        # "Al2O3.2SiO2" has oxygen on both sides, which a fraction such as "Fe2.5Ni" has not.
        point = re.search(r"\.\d(?=[A-Z])", part)
        if point and not re.search(r"(?<!\d)0\.", part):
            before, after = (
                set(re.findall("[A-Z][a-z]?", side))
                for side in (part[: point.start()], part[point.end() :])
            )
            if before & after:
                raise ValueError(
                    f"the point in {formula!r} is ambiguous: write '·' or '*' between compounds, "
                    f"or {point[0]}0 for a decimal fraction"
                )
