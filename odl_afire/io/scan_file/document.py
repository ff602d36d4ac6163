"""Parsing a scan file's text, as editors and word processors save it."""

import re
import tomllib
import warnings
from pathlib import Path

from ...physics import read_text
from .. import limits
from ..sections import THOUSANDS, Section

SCAN_FILE_VERSION = 1

_TYPOGRAPHY = str.maketrans("“”„‘’\N{NO-BREAK SPACE}\N{MINUS SIGN}", '"""\'\' -')
_DECIMAL_COMMA = re.compile(r"^(\s*[\w.]+\s*=\s*)([-+]?\d+,\d+)(?=\s*(#|$))", re.MULTILINE)
_WINDOWS_PATH = re.compile(r'"[^"\n]*\\[^"\n]*"')


def read_document(path: Path) -> Section:
    """Parse a scan file, check its version, and return its top table."""
    if path.stat().st_size > limits.SCAN_FILE_BYTES:
        raise ValueError(
            f"a scan file is TOML text of at most {limits.SCAN_FILE_BYTES >> 20} MiB that names "
            "the data files; 'odl-afire demo' writes a template"
        )
    text = read_text(path)
    if _is_guessed(path, text):
        warnings.warn(
            f"{path} is not Unicode and was read as Windows-1252; if a name or a path comes out "
            "wrong, save it as UTF-8",
            stacklevel=3,
        )
    values = _parse(text)
    # The version comes first: a later format's keys are not misspellings.
    version = Section(values, None, "", path.parent).number("version", SCAN_FILE_VERSION)
    if version != SCAN_FILE_VERSION:
        raise ValueError(
            f"version: this odl-afire reads version {SCAN_FILE_VERSION} of the scan file, "
            f"not {version}; upgrade odl-afire"
        )
    top = Section(values, "top", "", path.parent)
    top.get("version", (int, float), f"version = {SCAN_FILE_VERSION} on the first line")
    return top


def _is_guessed(path: Path, text: str) -> bool:
    """Whether `text` has letters that another code page would have given differently."""
    settings = re.sub(r"#.*|µ", "", text)
    if not any(letter.isalpha() and not letter.isascii() for letter in settings):
        return False
    return b"\0" not in path.read_bytes() and text == read_text(path, "cp1252")


def _parse(text: str) -> dict:
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_repair(text))
    except RecursionError:
        raise ValueError("not valid TOML: brackets are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        raise ValueError(
            f"not valid TOML: {error}{f' in {line!r}' if line else ''}; write key = value, with "
            "text and units in quotes, a point in decimals and # before comments"
        ) from None


def _repair(text: str) -> str:
    """Mend what is not TOML but has one meaning: curly quotes, decimal commas, backslashes."""

    def with_point(match: re.Match) -> str:
        return match[0] if THOUSANDS.fullmatch(match[2]) else match[0].replace(",", ".")

    text = _DECIMAL_COMMA.sub(with_point, text.translate(_TYPOGRAPHY))
    return _WINDOWS_PATH.sub(lambda match: match[0].replace("\\", "/"), text)
