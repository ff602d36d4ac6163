"""Tables in Markdown, and their place in the manual.

``python -m odl_afire.experiments.markdown TABLES PAGE`` copies each marked table of the first file
over the one of the same name in the second.
"""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

_MARKED = re.compile(r"<!-- table: ([^\n]+?) -->\n.*?<!-- end -->", re.DOTALL)


def table(name: str, header: Sequence[str], rows: Iterable[Sequence[str]], note: str = "") -> str:
    """A table and a note under it, between comments that give its name."""
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    body = "\n\n".join(filter(None, ["\n".join(lines), note]))
    return f"<!-- table: {name} -->\n\n{body}\n\n<!-- end -->"


def updated(page: str, tables: str) -> str:
    """A page with those of its tables replaced that ``tables`` has too."""
    new = {match[1]: match[0] for match in _MARKED.finditer(tables)}
    return _MARKED.sub(lambda match: new.get(match[1], match[0]), page)


if __name__ == "__main__":
    source, target = map(Path, sys.argv[1:])
    target.write_text(updated(*(each.read_text("utf-8") for each in (target, source))), "utf-8")
