"""Tell a table's rows from the lines around them, and a broken row from a remark."""

import re
from collections import Counter
from itertools import groupby

import numpy as np

from .cells import NUMBER, WORD, Dialect, Row, looks_numeric

# Programs list their settings as a row or two of numbers under a line of names.
SETTINGS_ROWS = 2


def data_lines(lines: list[str], rows: list[Row], kinds: str, dialect: Dialect) -> list[int]:
    """Return the indices of the table's rows, making sure that none is passed over."""
    filled = [index for index, row in enumerate(rows) if row.cells]
    runs = [list(run) for same, run in groupby(filled, lambda i: rows[i].kinds == kinds) if same]
    longest = max(map(len, runs))
    while len(runs[0]) <= SETTINGS_ROWS < longest and any(
        rows[i].kinds.startswith(WORD) for i in range(runs[0][-1], runs[1][0])
    ):
        del runs[0]
    first, last = runs[0][0], runs[-1][-1]
    above, below = [i for i in filled if i < first], [i for i in filled if i > last]
    page_header = {lines[i].strip() for i in above}

    found = []
    for index in filled[len(above) : len(filled) - len(below)]:
        row = rows[index]
        if row.kinds == kinds or _has_remark(row, kinds):
            found.append(index)
        elif set(row.kinds) != {WORD} and lines[index].strip() not in page_header:
            raise _irregular(index, lines, kinds)
    for neighbours, end in ((above[::-1], found[:2]), (below, found[:-3:-1])):
        block = neighbours[: SETTINGS_ROWS + 1]
        if len(block) > SETTINGS_ROWS and all(set(rows[i].kinds) == {NUMBER} for i in block):
            raise _irregular(block[0], lines, kinds)
        is_count = bool(block) and rows[block[0]].numbers[:1] == [len(found)]
        if block and not is_count and _is_spoilt(rows[block[0]], [rows[i] for i in end], kinds):
            raise _irregular(block[0], lines, kinds)
        if block and _differs_in_one_cell(lines[block[0]], lines[end[0]], dialect):
            raise _irregular(block[0], lines, kinds)
        if block and not is_count and _lacks_first_cell(block[0], end[0], lines, rows):
            sums = np.sum([rows[i].numbers for i in found], axis=0)[1:]
            if not (block[0] > last and np.allclose(rows[block[0]].numbers, sums, 1e-3, 0)):
                raise _irregular(block[0], lines, kinds)
    return found


def filled_cells(lines: list[str], found: list[int], dialect: Dialect) -> list[bool]:
    """Say which cells of the rows hold a value, making sure that no value is in another's place."""
    if dialect.delimiter == " ":
        if not all("\t" in lines[index] for index in found):
            return []
        dialect = Dialect("\t", dialect.decimal)
    patterns = [dialect.filled(lines[index]) for index in found]
    usual = Counter(patterns).most_common(1)[0][0]
    for index, pattern in zip(found, patterns):
        is_moved = len(pattern) == len(usual) and sum(pattern) == sum(usual) and pattern != usual
        if is_moved:
            raise ValueError(f"line {index + 1} has an empty cell where the others have a value")
    return list(usual)


def _lacks_first_cell(index: int, nearest: int, lines: list[str], rows: list[Row]) -> bool:
    """Tell whether a line is like its neighbour in the table, but starts in the second column."""
    kinds = rows[nearest].kinds
    if len(kinds) < 2 or rows[index].kinds != kinds[1:]:
        return False
    own, usual = (re.split(r"[^\s,;|\"']", lines[i], maxsplit=1)[0] for i in (index, nearest))
    if sum(map(own.count, ",;|\t")) > sum(map(usual.count, ",;|\t")):
        return True
    return len(own) > len(usual) + len(rows[nearest].cells[0])


def _differs_in_one_cell(line: str, nearest: str, dialect: Dialect) -> bool:
    """Tell whether a line is a row of three or more cells but for one, and no labelled total."""
    own, usual = ([dialect.parse(c).kinds for c in dialect.split(each)] for each in (line, nearest))
    if dialect.delimiter == " " or len(own) != len(usual) or sum(map(bool, usual)) < 3:
        return False
    is_labelled = not re.search(r"\d", dialect.split(line)[0])
    return NUMBER in own and sum(a != b for a, b in zip(own, usual)) == 1 and not is_labelled


def _has_remark(row: Row, kinds: str) -> bool:
    return row.kinds.startswith(kinds) and set(row.kinds[len(kinds) :]) == {WORD}


def _is_spoilt(row: Row, nearest: list[Row], kinds: str) -> bool:
    """Tell whether a line next to the table is more likely a broken row than a title."""
    numbers = re.findall(r"-?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?", " ".join(row.cells))
    if len(nearest) == 2 and 0 < len(numbers) <= len(kinds) and row.kinds.count(WORD) <= 1:
        expected = 2 * nearest[0].numbers[0] - nearest[1].numbers[0]
        is_short = len(numbers) < len(kinds) and WORD in row.kinds
        if not is_short and np.isclose(float(numbers[0].replace(",", ".")), expected):
            return True
    if len(kinds) > 1 and _has_remark(row, kinds):
        ends = [each.numbers[0] for each in (row, *nearest)]
        return ends in (sorted(ends), sorted(ends, reverse=True))
    alike = len(row.kinds) == len(kinds) and row.kinds.count(WORD) == kinds.count(WORD)
    return alike and any(map(looks_numeric, row.cells))


def _irregular(index: int, lines: list[str], kinds: str) -> ValueError:
    return ValueError(
        f"line {index + 1}, {lines[index].strip()[:60]!r}, is not a row of {kinds.count(NUMBER)} "
        "number(s) like the others: correct it, or start it with # if it is a remark"
    )
