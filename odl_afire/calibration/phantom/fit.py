"""The layout and the scanner's unknowns, each improved in turn with the other held."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...physics import Material, Spectrum
from ...projector.beam import Grid, beam_of
from ...reconstruction.pilot import Pilot
from .estimate import Estimate
from .exposure import Exposure
from .layout import Layout
from .spectra import SpectrumModel


class PhantomFit:
    """A fit in progress, on the assumption that most of the phantom is the content ``bulk``."""

    def __init__(
        self,
        pilot: Pilot,
        models: Sequence[SpectrumModel],
        contents: Sequence[Material],
        bulk: int,
    ) -> None:
        self.bulk, self.space = bulk, pilot.space
        self.exposures = [Exposure(pilot, q, model, contents) for q, model in enumerate(models)]
        self.estimate = Estimate(self.exposures, bulk)
        grid = Grid.of(pilot.space)
        beams: list[Any] = [beam_of(each.ray) for each in self.exposures]
        self._seen = np.array([beam.field_of_view(grid) for beam in beams])
        self._images = np.array([image / bulk_level(image) for image in pilot.images])

    def improve(self, photons: int) -> None:
        """Find the layout, fit to it, and renew the images. With ``photons``, renew the scatter."""
        estimate = self.estimate
        levels = np.array([e.levels(v) for e, v in zip(self.exposures, estimate.values)]).T
        levels /= levels[self.bulk]
        seen = self._seen.sum(axis=0)
        mean = np.sum(self._images * self._seen, axis=0) / np.maximum(seen, 1)
        self.layout = Layout.of(np.where(self._seen, self._images, mean), levels, self.bulk)

        paths = [each.project(self.layout.shares) for each in self.exposures]
        for exposure, values, lengths in zip(self.exposures, estimate.values, paths):
            exposure.model.read_bowtie(values)
            if photons:
                exposure.simulate(values, photons)
            exposure.compare(values, estimate.densities, lengths)
            exposure.summarise(values, estimate.densities)
        estimate.improve()
        for q, (exposure, values) in enumerate(zip(self.exposures, estimate.values)):
            exposure.compare(values, estimate.densities, paths[q])
            modelled = np.tensordot(levels[:, q] * estimate.densities, self.layout.shares, 1)
            self._images[q] = modelled + exposure.correction(self.bulk)

    @property
    def misfit(self) -> float:
        """What the model leaves of the data."""
        return self.relative([each.misfit for each in self.exposures])

    @property
    def doubt(self) -> float:
        """A score, like a χ², by which to choose between fits with different bulks."""
        densities = np.sum(np.log1p(((self.estimate.densities - 1) / 0.01) ** 2))
        missing = np.count_nonzero(~self.layout.found) + self.layout.strays.any()
        return self.estimate.surprise + 3 * densities + 15 * missing + 20 * np.log(self.misfit)

    def misfits_of(self, spectra: Sequence[Spectrum]) -> list[np.ndarray]:
        """What other spectra, without scatter, leave of each ray."""
        return [each.misfit_of(spectrum) for each, spectrum in zip(self.exposures, spectra)]

    def relative(self, misfits: Sequence[np.ndarray]) -> float:
        """The size of smoothed misfits relative to that of the data (root mean square)."""
        from scipy.ndimage import uniform_filter

        errors, sizes = 0.0, 0.0
        for each, misfit in zip(self.exposures, misfits):
            box = [max(count // 24, 3) for count in each.data.shape[1:2] * 2] + [5]
            used = (each.weights > 0).astype(np.float32)
            errors += float(np.sum(uniform_filter(misfit * used, box) ** 2))
            sizes += float(np.sum((each.data * used) ** 2))
        return float(np.sqrt(errors / sizes))


def bulk_level(image: np.ndarray) -> float:
    """The commonest value in an image's object: the median of the half that is closest together."""
    solid = np.sort(image[image > 0.3 * np.quantile(image[image > 0.1 * image.std()], 0.7)])
    half = len(solid) // 2
    start = np.argmin(solid[half : 2 * half] / solid[:half])
    return float(solid[start + half // 2])
