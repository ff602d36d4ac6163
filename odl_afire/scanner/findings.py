"""What a scan revealed, in the form in which the user gets it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # Describing a scan needs no operators, which are slow to import.
    from .effect import Effect


@dataclass(frozen=True)
class Finding:
    """One correction, or one doubt.

    Attributes
    ----------
    cause
        A short name, such as ``"rings"``, ``"lag"``, ``"truncation"`` or ``"unexplained"``.
    mended
        Whether the images were corrected for it.
    message
        What was found, in plain words, and what was done or can be done.
    value, standard_error
        Its size, in the unit of the effect's first parameter. None where it has no single size.
    warning
        The text of the warning that it gave, if any.
    effect
        The fitted `scanner.Effect`, if the fit found it. It is not stored in files.
    """

    cause: str
    mended: bool
    message: str
    value: float | None = None
    standard_error: float | None = None
    warning: str | None = None
    effect: "Effect | None" = None

    @classmethod
    def doubt(cls, cause: str, message: str, **more: Any) -> "Finding":
        """Something that was not mended, and that the user is warned of."""
        return cls(cause, False, message, warning=message, **more)

    def as_dict(self) -> dict[str, Any]:
        """Its plain values, as a record holds them."""
        return {name: value for name, value in vars(self).items() if name != "effect"}


def mended_effects(findings: Iterable[Finding]) -> list["Effect"]:
    """The effects that the fit found and undid."""
    return [each.effect for each in findings if each.mended and each.effect is not None]
