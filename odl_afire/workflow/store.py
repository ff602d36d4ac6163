"""The Zarr store that a run fills, resumes, or puts in the place of an earlier one."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..io.scan_file.model import digest
from ..io.scan_file.scan import Scan
from ..io.writers.atomic import move_over, staged
from ..io.writers.results import Reconstruction, Report
from ..io.writers.stores import create_zarr, header, load_result, write_zarr_slices
from .parts import Part, choose_slab, divide, slice_count
from .record import cannot_resume, new_record, require_same_settings
from .workers import Outcome


class Store:
    """Where the slices go.

    A store that was made with other settings or data stays as it is while its replacement is
    filled beside it, and gives way only to one that has all its slices.

    Attributes
    ----------
    parts
        All parts of the scan.
    done
        The report of each finished slice.
    """

    def __init__(self, scan: Scan, path: Path, slab: int | None, overwrite: bool):
        self._scan, self._final, self._path = scan, path, path
        self.parts: list[Part] = []
        self.done: dict[int, Report] = {}
        replacement = path.with_name(f"{path.name}.partial")
        if not path.exists() and not (overwrite and replacement.exists()):
            self._create(slab)
        elif not self._resume(slab, overwrite):
            self._path = replacement
            if not self._resume(slab, overwrite):
                self._create(slab)

    def write(self, outcome: Outcome) -> dict[int, Report]:
        """Store a part, and return the report of each of its slices."""
        slices = outcome.part.slices
        write_zarr_slices(
            self._path, slices[0], outcome.images, outcome.reports, outcome.diagnostics
        )
        reports = dict(zip(slices, outcome.reports))
        if outcome.images is not None:
            self.done |= reports
        return reports

    def finish(self) -> Reconstruction:
        """Put a replacement in its place, and open the result."""
        if self._path != self._final:
            new = load_result(self._path)
            if new.failed and self._final.exists():
                old = load_result(self._final)
                require_nothing_lost(new, old.reports, old.grid.first_slice, self._final)
            move_over(self._path, self._final)
        return load_result(self._final)

    def _create(self, slab: int | None) -> None:
        scan, model = self._scan, self._scan.model
        slab = slab or choose_slab(scan)
        self.parts = divide(scan, slab)
        record = new_record(scan) | ({"slab": slab} if scan.is_volume else {})
        metadata = header(model.materials, model.grid, record)
        shape = (slice_count(scan), len(model.materials), *model.grid.shape)
        with staged(self._path, overwrite=self._path != self._final) as draft:
            create_zarr(draft, metadata, shape, model.precision)

    def _resume(self, slab: int | None, overwrite: bool) -> bool:
        """Take up the store that is there. If it is another run's, refuse or return False."""
        if not self._path.exists():
            return False
        try:
            stored = load_result(self._path)
        except ValueError as error:  # not ours to replace, or not known to be
            raise FileExistsError(f"{error}; choose another place, or delete it") from error
        try:
            self._take_up(stored, slab)
        except FileExistsError:
            if not overwrite:
                raise
            return False
        return True

    def _take_up(self, stored: Reconstruction, slab: int | None) -> None:
        scan, path, earlier = self._scan, self._path, stored.record.get("slab")
        require_same_settings(scan, stored.record["fingerprints"], path)
        if scan.is_volume and slab not in (None, earlier):
            raise cannot_resume(path, f"it was made in slabs of {earlier} slices")
        parts, failed = divide(scan, earlier), stored.failed
        finished = [part for part in parts if not any(index in failed for index in part.slices)]
        for part in finished:
            name = f"its finished slice {stored.number(part.slices[0])}"
            try:
                data = part.read(scan)
            except ValueError as error:
                # Unreadable is not changed: starting again could only lose this slice.
                raise ValueError(
                    f"{path} is left as it is, because the data of {name} cannot be read: {error}; "
                    "restore them, or choose another place"
                ) from error
            if digest(data) != stored.reports[part.slices[0]]["data_digest"]:
                raise cannot_resume(path, f"the data of {name} have changed")
        self.parts = parts
        self.done = {index: stored.reports[index] for part in finished for index in part.slices}


def require_nothing_lost(
    new: Reconstruction, old: Sequence[Report], first_slice: int, path: Path
) -> None:
    """Refuse to replace finished slices by a result with failures that they did not have."""
    known = {first_slice + index for index, report in enumerate(old) if "error" in report}
    lost = [index for index in new.failed if new.number(index) not in known]
    if lost and len(known) < len(old):
        raise ValueError(
            f"{path} is left as it is, because slice {new.number(lost[0])} of its replacement "
            f"failed: {new.failed[lost[0]]}; mend that and run again, or choose another place"
        )
