"""Parsing a scan file's text, as editors and word processors save it."""

import re
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path

from ...physics import read_text
from .. import limits
from ..sections import THOUSANDS, Section

SCAN_FILE_VERSION = 1

_TYPOGRAPHY = str.maketrans("“”„‘’\N{NO-BREAK SPACE}\N{MINUS SIGN}", '"""\'\' -')
_DECIMAL_COMMA = re.compile(r"^(\s*[\w.]+\s*=\s*)([-+]?\d+,\d+)(?=\s*(#|$))", re.MULTILINE)
_BLANK = re.compile(r"\s*FILL IN\b:?")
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
    try:
        values = _parse(text)
        blanks = list(_unfilled(values, ""))
    except RecursionError:
        raise ValueError("not valid TOML: brackets or keys are nested too deeply") from None
    # The version comes first: a later format's keys are not misspellings.
    version = Section(values, None, "", path.parent).number("version", SCAN_FILE_VERSION)
    if version != SCAN_FILE_VERSION:
        raise ValueError(
            f"version: this odl-afire reads version {SCAN_FILE_VERSION} of the scan file, "
            f"not {version}; upgrade odl-afire"
        )
    if blanks:
        raise ValueError(f"fill in {'; '.join(blanks)}")
    top = Section(values, "top", "", path.parent)
    top.get("version", (int, float), f"version = {SCAN_FILE_VERSION} on the first line")
    return top


def _unfilled(value: object, where: str) -> Iterator[str]:
    """The keys whose values `odl-afire init` left to the user, each with its hint."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _unfilled(item, f"{where}.{key}" if where else key)
    elif isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _unfilled(item, f"{where}[{number}]" if where == "channel" else where)
    elif isinstance(value, str) and (blank := _BLANK.match(value)):
        hint = " ".join(value[blank.end() :].split())
        yield f"{where} ({hint})" if hint else where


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
