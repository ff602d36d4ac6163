"""Setting values and remarks as TOML, so that no text of a user's can change its structure."""

import io
import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..io.readers.scanners.record import FILL_IN, SideFile, Table

_REMARK_COLUMN = 34
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def comment(text: str) -> str:
    return f"# {_UNPRINTABLE.sub(' ', text)}"


class Draft:
    """The lines of a scan file, the files that go beside it, and the keys left to fill in."""

    def __init__(self, path: Path):
        self.path, self.channel = path, 0
        self.lines: list[str] = []
        self.unknown: list[tuple[str, str]] = []
        self._beside: dict[Path, str] = {}

    def add(self, heading: str, table: Table) -> None:
        self.lines += ["", heading] if heading else [""]
        where = heading.strip("[]").replace("channel", f"channel[{self.channel}]")
        for key, (value, remark) in table.items():
            line = f"{key} = {self._value(value, f'{where}.{key}'.lstrip('.'))}"
            self.lines.append(f"{line:{_REMARK_COLUMN}}  {comment(remark)}" if remark else line)

    def texts(self) -> dict[Path, str]:
        """Return each file's text. The scan file is last, so it never names what is not there."""
        return self._beside | {self.path: "\n".join(self.lines) + "\n"}

    def _value(self, value: Any, where: str) -> str:
        match value:
            case SideFile():
                return self._value(self._set_aside(value), where)
            case Path():
                return _quoted(self._relative(value))
            case str():
                if value.startswith(FILL_IN):
                    self.unknown.append((where, value.removeprefix(FILL_IN)))
                return _quoted(value)
            case list():
                return f"[{', '.join(self._value(item, where) for item in value)}]"
            case dict() if value:
                pairs = (f"{_key(k)} = {self._value(v, f'{where}.{k}')}" for k, v in value.items())
                return f"{{ {', '.join(pairs)} }}"
        return json.dumps(value)

    def _set_aside(self, numbers: SideFile) -> Path:
        path = self.path.with_name(f"{self.path.stem}-{numbers.name}-{self.channel or 1}.txt")
        text = io.StringIO()
        np.savetxt(text, numbers.values, fmt="%.9f", header=numbers.heading)
        self._beside[path] = text.getvalue()
        return path

    def _relative(self, path: Path) -> str:
        """Spell a path from the scan file's folder, so that both can be moved together."""
        whole, folder = path.parent.resolve() / path.name, self.path.parent.resolve()
        if whole.parts[:2] == folder.parts[:2]:
            text = Path(os.path.relpath(whole, folder)).as_posix()
            if text == text.lstrip() and not text.startswith(("~", FILL_IN.strip(": "))):
                return text
        return whole.as_posix()


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    if re.search("[\ud800-\udfff]", text):
        raise ValueError(f"{text!a} is not Unicode, and cannot be in a scan file; rename it")
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
