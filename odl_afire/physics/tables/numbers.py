"""Read a table that is nothing but numbers, such as a sinogram or a flat field."""

import contextlib
import re
import warnings

import numpy as np

from .._arrays import Floats
from .table import Table, parse_table, table_text
from .text import FilePath

_MAX_BYTES = 2**29


def read_numbers(
    path: FilePath, *, decimal: str | None = None, encoding: str | None = None
) -> Floats:
    """Return a file's numbers as (lines, columns). See `read_angles` for the arguments."""
    text = table_text(path, encoding, _MAX_BYTES)
    # What programs write needs no guessing, and may be far larger than a person's table.
    if decimal == "." or (decimal is None and re.search(r"\.(?!\d{3}\b)\d|\A[^.,]*\Z", text)):
        for delimiter in (None, ",", ";"):
            with contextlib.suppress(ValueError, UserWarning), warnings.catch_warnings():
                warnings.simplefilter("error")  # an empty file only warns
                numbers = np.loadtxt(text.split("\n"), delimiter=delimiter, ndmin=2)
                if not re.search(r"\t\t|(?m:^\t)", text):  # these may be empty cells
                    return numbers
    return parse_table(text, path, _as_written, min_columns=1, decimal=decimal)


def _as_written(table: Table) -> Floats:
    return table.values.T if table.is_in_rows else table.values
