"""Decode a text file, whichever editor or spreadsheet saved it."""

import codecs
import os

FilePath = str | os.PathLike[str]

MAX_BYTES = 16 * 2**20

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: FilePath, encoding: str | None = None, *, max_bytes: int = MAX_BYTES) -> str:
    r"""Return a file's text, with ``"\n"`` ending its lines.

    Parameters
    ----------
    path : path-like
    encoding : str, optional
        By default that of the byte-order mark, or else UTF-16, UTF-8 or Windows-1252, whichever
        the bytes fit. Numbers read the same in every other Windows code page.
    max_bytes : int
        A larger file is refused without being read.
    """
    with open(os.fspath(path), "rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise ValueError(f"{path} is larger than the limit of {max_bytes / 2**20:g} MiB for text")
    if data.startswith(_SPREADSHEETS):
        raise ValueError(f"{path} is a spreadsheet or an archive, not text: save it as CSV")
    return decode(data, path, encoding)


def decode(data: bytes, path: FilePath, encoding: str | None = None) -> str:
    """Return the text in `data`, as `read_text` does; `path` names it in errors."""
    chosen = encoding or _detect(data)
    try:
        text = data.decode(chosen, "replace" if chosen == "cp1252" else "strict")
    except LookupError:
        raise ValueError(f"unknown encoding {chosen!r} for {path}") from None
    except UnicodeError as error:
        raise ValueError(f"{path} is not valid {chosen} ({error}): check encoding=") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z
    if "\0" in text:
        raise ValueError(f"{path} is binary, not text; if it is text after all, pass encoding=")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _detect(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 and min(even, odd) < len(data) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeError:
        return "cp1252"
    return "utf-8"
