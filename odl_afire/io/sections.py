"""Typed access to the tables of a scan file, with errors that name the key and the fix."""

import copy
import difflib
import math
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .keys import DISPLACED, KEYS

# Factors to the package's units: cm, rad and keV.
LENGTH = {"mm": 0.1, "cm": 1.0, "m": 100.0, "um": 1e-4, "µm": 1e-4, "μm": 1e-4}
ANGLE = {"deg": math.pi / 180, "rad": 1.0, "mrad": 1e-3, "°": math.pi / 180}
ANGLE |= {"degree": ANGLE["deg"], "degrees": ANGLE["deg"], "radian": 1.0, "radians": 1.0}
ENERGY = {"keV": 1.0, "eV": 1e-3, "MeV": 1e3, "kev": 1.0}

REQUIRED: Any = object()
_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*(\D*)")
_ARGUMENT = re.compile(r"\b([a-z_]+)=(?=['\"\d])")
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def suggest(word: str, choices: Collection[str]) -> str:
    """Ask after the nearest of `choices`, or list them all."""
    near = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"did you mean '{near[0]}'?" if near else f"choose from {', '.join(choices)}"


class SettingError(ValueError):
    """An error whose message already names its key."""


class Section:
    """One table of a scan file.

    Parameters
    ----------
    values : dict
        What the TOML parser read.
    kind : str or None
        The entry of `KEYS` that lists the allowed keys; None allows any.
    where : str
        The table's name in messages.
    folder : Path
        What relative paths start from.
    used : set, optional
        The full names of the keys that were read. All tables of a file share it.
    """

    def __init__(
        self,
        values: dict[str, Any],
        kind: str | None,
        where: str,
        folder: Path,
        used: set[str] | None = None,
    ):
        self.values, self.where, self.folder = values, where, folder
        self.used = set() if used is None else used
        self._inherited: dict[str, str] = {}
        for key in values:
            if kind is not None and key not in KEYS[kind]:
                raise self.error(key, f"unknown key; {_advice(key, kind)}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def name(self, key: str) -> str:
        return ".".join(part for part in (self._inherited.get(key, self.where), key) if part)

    def over(self, shared: "Section", regardless: str = "") -> "Section":
        """Complete this table with the keys of `shared` that it neither has nor rules out.

        Its own key `regardless` rules out nothing.
        """
        said = [*self.values, *(f"{k}={v}".lower() for k, v in self.values.items())]
        said = [each for each in said if each != regardless]
        ruled_out = {key for each in said for key in DISPLACED.get(each, "").split()}
        inherited = {k: v for k, v in shared.values.items() if k not in self and k not in ruled_out}
        for key in ("filters", "absorber", "crop"):
            own, common = self.values.get(key), shared.values.get(key)
            if isinstance(own, dict) and isinstance(common, dict) and common.keys() - own.keys():
                lost = " and ".join(part for part in common if part not in own)
                warnings.warn(
                    f"{self.name(key)} replaces {shared.name(key)}, so this channel has no {lost} "
                    f"in its {key}; list that here too" + ', as "0 mm" if none' * (key != "crop"),
                    stacklevel=2,
                )
        merged = Section(inherited | self.values, None, self.where, self.folder, self.used)
        merged._inherited = dict.fromkeys(inherited, shared.where)
        return merged

    def beside(self, key: str, kind: str) -> "Section":
        """Return the table of an array, which is in this table's file unless it names another."""
        section = self.table(key, kind, shorthand="file")
        if "values" not in section:
            section.values = {"file": self.values["file"]} | section.values
        return section

    def pick(self, rows: Any, position: int, channels: int) -> Any:
        """Take the row given by `index`, or else the channel's own of one row per channel."""
        if len(rows) != channels and "index" not in self:
            raise self.error("index", f"missing; say which of {len(rows)} this channel is, from 0")
        return rows[self.integer("index", 0, len(rows) - 1, position)]

    def error(self, key: str, problem: str) -> ValueError:
        return SettingError(f"{self.name(key)}: {problem}")

    @contextmanager
    def blame(self, key: str = "") -> Iterator[None]:
        """Say which key led to an error that is raised inside."""
        try:
            yield
        except SettingError:
            raise
        except (ValueError, TypeError) as error:
            # The readers' advice names arguments, which are keys here.
            problem = _ARGUMENT.sub(r"\1 = ", str(error)) if "pass " in str(error) else str(error)
            raise self.error(key, re.sub(r"\bpass (?=\w+ = )", "set ", problem)) from error

    def get(self, key: str, types: Any, expected: str, default: Any = REQUIRED) -> Any:
        """Return the value of `key`, which must be one of `types`."""
        if key not in self:
            if default is REQUIRED:
                raise self.error(key, f"missing; give {expected}")
            return default
        value = self.values[key]
        self.used.add(self.name(key))
        if not isinstance(value, types) or (isinstance(value, bool) and types is not bool):
            raise self.error(key, f"expected {expected}, got {str(value)[:60]!r}")
        return value

    def text(self, key: str, default: Any = REQUIRED) -> Any:
        value = self.get(key, str, "text in quotes", default)
        return value.strip() if key in self else value

    def flag(self, key: str) -> bool:
        return self.get(key, bool, "true or false, without quotes", False)

    def choice(self, key: str, choices: Collection[str], default: Any = REQUIRED) -> Any:
        value = self.get(key, str, f"one of {', '.join(choices)}", default)
        if key in self and (value := value.strip().lower()) not in choices:
            raise self.error(key, f"unknown value {value!r}; {suggest(value, choices)}")
        return value

    def number(self, key: str, default: Any = REQUIRED, least: float = -math.inf) -> Any:
        value = self.get(key, (int, float), "a number, without quotes", default)
        if key in self and not (abs(value) < 1e300 and value >= least):
            bound = f" of at least {least:g}" if least > -math.inf else ""
            raise self.error(key, f"expected a finite number{bound}, got {value}")
        return value

    def integer(self, key: str, least: int, most: int, default: Any = REQUIRED) -> Any:
        value = self.get(key, (int, float), "a whole number, without quotes", default)
        if key in self and not (least <= value <= most and value == int(value)):
            raise self.error(key, f"expected a whole number from {least} to {most}, got {value}")
        return int(value) if key in self else value

    def quantity(self, key: str, units: dict[str, float], default: Any = REQUIRED) -> Any:
        """Read a number with its unit, such as "1.25 mm"."""
        example = f'a number and its unit in quotes, such as "1.5 {next(iter(units))}"'
        text = self.get(key, str, example, default)
        if key not in self:
            return text
        match = _QUANTITY.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))
        if not match or not match[2]:
            raise self.error(key, f"expected {example}, got {text!r}")
        if THOUSANDS.fullmatch(match[1]):
            raise self.error(key, f"the comma in {text!r} is ambiguous; write a point, or no mark")
        value = float(match[1].replace(",", ".")) * self._factor(key, match[2], units)
        if not abs(value) < 1e9:
            raise self.error(key, f"{text!r} is too large")
        return value

    def length(self, key: str, default: Any = REQUIRED) -> Any:
        """Read a positive length, in cm."""
        value = self.quantity(key, LENGTH, default)
        if key in self and value < 1e-9:
            raise self.error(key, f"must be positive, got {self.values[key]!r}")
        return value

    def unit(self, key: str, units: dict[str, float]) -> float:
        """Read the name of a unit, and return its factor."""
        return self._factor(key, self.get(key, str, f"one of {', '.join(units)}").strip(), units)

    def _factor(self, key: str, unit: str, units: dict[str, float]) -> float:
        if unit not in units:
            raise self.error(key, f"unknown unit {unit!r}; {suggest(unit, units)}")
        return units[unit]

    def path(self, key: str = "file") -> Path:
        text = self.get(key, str, "a path in quotes").strip()
        if not text or re.search(r"[\x00-\x1f]", text):
            raise self.error(key, f"{text!r} is not a path; separate folders with /")
        return self.folder / Path(text.replace("\\", "/")).expanduser()

    def each(self, key: str, count: int | None = None) -> list["Section"]:
        """Repeat this table for each value in a list; one value stands for `count` alike."""
        values = self.get(key, object, "a list in square brackets")
        values = values if isinstance(values, list) else [values] * (count or 1)
        if count is not None and len(values) != count:
            raise self.error(key, f"expected {count} values, got {len(values)}")
        sections = [copy.copy(self) for _ in values]
        for section, value in zip(sections, values):
            section.values = self.values | {key: value}
        return sections

    def span(self, key: str, size: int) -> range:
        """Read [first, last] of `size` indices, both included; all of them by default."""
        if key not in self:
            return range(size)
        self.get(key, list, "the first and the last, as in [0, 99]")
        first, last = (item.integer(key, 0, size - 1) for item in self.each(key, 2))
        if last < first:
            raise self.error(key, f"expected the first and then the last, got {[first, last]}")
        return range(first, last + 1)

    def spans(self, key: str, size: int) -> list[int]:
        """Read the indices of one `span`, or of a list of them."""
        given = self.values.get(key)
        several = isinstance(given, list) and given and isinstance(given[0], list)
        parts = self.each(key) if several else [self]
        return sorted(set().union(*{part.span(key, size) for part in parts}))

    def is_own(self, key: str) -> bool:
        """Whether a channel gives `key` itself, and does not share it."""
        return key not in self._inherited

    def is_auto(self, key: str) -> bool:
        if found := str(self.values.get(key)).strip().lower() == "auto":
            self.used.add(self.name(key))
        return found

    def table(self, key: str, kind: str | None, shorthand: str | None = None) -> "Section":
        """Return the table under `key`; plain text there stands for its key `shorthand`."""
        values = self.get(key, (dict, str) if shorthand else dict, f"a table, as in [{key}]", {})
        values = {shorthand: values} if isinstance(values, str) else values
        return Section(values, kind, self.name(key), self.folder, self.used)

    def text_options(self) -> dict[str, Any]:
        """Collect the keys that settle how a text table is read, as the readers' arguments."""
        words = ("unit", "attenuation_unit", "per", "decimal", "encoding")
        options = {key: self.text(key) for key in words if key in self}
        columns = [key for key in ("column", "energy_column") if key in self]
        return options | {key: self.integer(key, 0, 9999) for key in columns}

    def one_of(self, *keys: str, required: bool = True) -> str | None:
        """Return which of several keys that exclude each other is there."""
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.error("", f"give only one of {' and '.join(given)}")
        if required and not given:
            raise self.error("", f"give one of {', '.join(keys)}")
        return given[0] if given else None

    def forbid(self, keys: str, reason: str) -> None:
        """Refuse keys that would have no effect."""
        for key in keys.split():
            if key in self:
                raise self.error(key, reason)

    def unused(self) -> Iterator[str]:
        """The full names of the keys, here and in the tables below, that nothing has read."""
        for key, value in self.values.items():
            if (name := self.name(key)) not in self.used:
                yield name
                continue
            for number, table in enumerate(value if isinstance(value, list) else [value], 1):
                if isinstance(table, dict):
                    where = f"{name}[{number}]" if key == "channel" else name
                    yield from Section(table, None, where, self.folder, self.used).unused()


def _advice(key: str, kind: str) -> str:
    for table in ("top", "geometry", "data", "spectrum", "grid", "volume", "solver", "dicom"):
        if key in KEYS[table] and not difflib.get_close_matches(key, KEYS[kind], cutoff=0.85):
            return f"it belongs {'above the first table' if table == 'top' else f'in [{table}]'}"
    return suggest(key, KEYS[kind])
