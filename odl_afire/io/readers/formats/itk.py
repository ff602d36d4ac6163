"""MetaImage and NRRD, as ITK, RTK and 3D Slicer write them: a text header, and bare values.

The values are mapped from the file, because libraries for these formats read them all at once.
"""

import bz2
import math
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ....physics.tables.text import decode
from ..arrays import StoredArray
from .binary import mapped, open_compressed

_HEADER_BYTES = 2**20
_METAIMAGE_TYPES = {"char": "i1", "short": "i2", "int": "i4", "long": "i4", "long_long": "i8"}
_METAIMAGE_TYPES |= {f"u{name}": f"u{code[1]}" for name, code in _METAIMAGE_TYPES.items()}
_METAIMAGE_TYPES |= {"float": "f4", "double": "f8"}
_NRRD_BYTES = {"char": 1, "short": 2, "int": 4, "longlong": 8}


def _inflater() -> Any:
    return zlib.decompressobj(zlib.MAX_WBITS | 32)  # with a zlib or a gzip header


_DECOMPRESSORS = {"raw": None, "gzip": _inflater, "gz": _inflater}
_DECOMPRESSORS |= dict.fromkeys(("bzip2", "bz2"), bz2.BZ2Decompressor)


class Header(dict[str, str]):
    """A header's values, by their names in lower case and without spaces."""

    def __init__(self, path: Path, separator: str, last_line: bytes):
        with path.open("rb") as file:
            start = file.read(_HEADER_BYTES)
        end = re.search(last_line, start)
        self.path, self.size = path, end.end() if end else len(start)
        for line in decode(start[: self.size], path).split("\n"):
            key, found, value = line.partition(separator)
            if found and not value.startswith("="):  # NRRD's "key:=value" is a user's remark
                self[key.replace(" ", "").strip().lower()] = value.strip()

    def __missing__(self, key: str) -> str:
        raise ValueError(f"the header of {self.path} has no {key}")


def metaimage_header(path: Path) -> Header:
    return Header(path, "=", rb"(?m)^ElementDataFile *=.*\n")


def open_metaimage(path: Path) -> StoredArray:
    header = metaimage_header(path)

    def is_set(key: str, default: str = "false") -> bool:
        return header.get(key, default).lower().startswith(("t", "1"))

    code = _METAIMAGE_TYPES.get(header["elementtype"].lower().removeprefix("met_"))
    if not code or header.get("elementnumberofchannels", "1") != "1":
        raise ValueError(f"{path} must hold one real number per pixel")
    if not is_set("binarydata", "true"):
        raise ValueError(f"{path} holds its values as text; save it as binary")
    is_big = is_set("binarydatabyteordermsb", header.get("elementbyteordermsb", "false"))
    dtype = np.dtype(code).newbyteorder(">" if is_big else "<")
    name = None if header["elementdatafile"].lower() == "local" else header["elementdatafile"]
    decompressor = _inflater if is_set("compresseddata") else None
    skip = int(header.get("headersize", 0))
    return _values(header, name, dtype, header["dimsize"], skip, decompressor)


def open_nrrd(path: Path) -> StoredArray:
    header = Header(path, ":", rb"\n\r?\n")
    encoding, skip = header["encoding"].lower(), int(header.get("byteskip", 0))
    if encoding not in _DECOMPRESSORS or int(header.get("lineskip", 0)):
        raise ValueError(f"{path} must be encoded as raw, gzip or bzip2, with no line skip")
    dtype = _nrrd_type(path, header["type"].lower())
    if dtype.itemsize > 1:
        dtype = dtype.newbyteorder(">" if header["endian"].lower() == "big" else "<")
    name = header.get("datafile")
    return _values(header, name, dtype, header["sizes"], skip, _DECOMPRESSORS[encoding])


def _nrrd_type(path: Path, name: str) -> np.dtype:
    """Read C's names of types, such as "unsigned short int" or "uint16_t"."""
    if name in ("float", "double"):
        return np.dtype("f4" if name == "float" else "f8")
    match = re.fullmatch(r"(unsigned|u|signed|)(\w+?)(?:int|_t)?", name.replace(" ", ""))
    if match and match[2] in ("int8", "int16", "int32", "int64", *_NRRD_BYTES):
        size = _NRRD_BYTES.get(match[2]) or int(match[2][3:]) // 8
        return np.dtype(f"{'u' if match[1].startswith('u') else 'i'}{size}")
    raise ValueError(f"the type of {path}, {name!r}, is no real number")


def _values(
    header: Header,
    name: str | None,
    dtype: np.dtype,
    sizes: str,
    skip: int,
    decompressor: Callable[[], Any] | None,
) -> StoredArray:
    """Open the values behind the header, or in the file `name`; a `skip` of -1 puts them last."""
    shape = tuple(int(size) for size in reversed(sizes.split()))
    path = header.path if name is None else header.path.parent / name.replace("\\", "/")
    if not path.is_file():
        advice = "for values in many files, name those with a pattern"
        if not path.name.isascii():
            advice = "if that name is garbled, save the header as UTF-8"
        raise ValueError(
            f"{header.path} keeps its values in {name!r}, which is not a file; {advice}"
        )
    start = header.size if name is None else 0
    if decompressor:
        if skip > 0:
            raise ValueError(f"{header.path} skips bytes of compressed values; save it anew")
        return open_compressed(path, dtype, shape, start, decompressor)
    last = path.stat().st_size - math.prod(shape) * dtype.itemsize
    first = max(last, start) if skip < 0 else start + skip
    # A line break or padding may follow, but a whole row more means that the sizes are wrong.
    if last - first >= max(shape[-1] * dtype.itemsize, 3):
        raise ValueError(
            f"{path} has {last - first} bytes more than {dtype.name} of shape {shape}; correct the "
            f"sizes or the type in the header of {header.path.name}"
        )
    return mapped(path, dtype, shape, first)
