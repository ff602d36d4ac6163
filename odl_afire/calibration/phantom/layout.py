"""Where each part of a phantom lies, from its images."""

from dataclasses import dataclass

import numpy as np

AIR = -1
#: In units of the bulk's attenuation: the faintest part, and the most that a uniform one varies.
_FAINTEST, _UNIFORM = 0.012, 0.05
#: A region may be taken for a material whose contrast is within this factor of its own.
_LIKE = 3.5
#: An edge is between two parts if both are within this many pixels.
_NEAR = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """A phantom's parts on a grid.

    Inside a uniform part, a pixel is all of one material, and that is what the fit rests on. At
    edges, and in whatever is too small or is not on the list, pixels hold what the images show.

    Attributes
    ----------
    shares
        (contents, *grid): the share of each pixel that each material fills.
    labels
        The material of the nearest uniform part, or `AIR`.
    known
        The pixels inside uniform parts.
    strays
        Those in uniform regions that are unlike all the contents.
    """

    shares: np.ndarray
    labels: np.ndarray
    known: np.ndarray
    strays: np.ndarray

    @classmethod
    def of(cls, images: np.ndarray, levels: np.ndarray, bulk: int) -> "Layout":
        """Segment images (channels, *grid) in which the contents have levels (contents, channels).

        Both are relative to the level of the content ``bulk``, which most of the phantom is.
        """
        from scipy import ndimage

        image, smooth = (
            images.mean(axis=0),
            ndimage.gaussian_filter(images, 0.7, axes=_axes(images)),
        )
        level, levels = smooth.mean(axis=0), np.vstack([levels, 0 * levels[0]])  # air is last
        variation = ndimage.maximum_filter(level, 3) - ndimage.minimum_filter(level, 3)
        near_bulk = abs(level - 1) < 0.25
        usual = np.quantile(variation[near_bulk], 0.3)
        flat = variation < max(3.5 * usual, 0.03) + _UNIFORM * abs(level - 1) * (level > 1)
        level_of_bulk = np.median(level[near_bulk & flat])
        # As the fit flattens the bulk, fainter parts come out.
        noise = 1.48 * np.median(abs(level[near_bulk & flat] - level_of_bulk))
        guesses = _nearest(smooth / level_of_bulk, levels, bulk, max(4 * noise, _FAINTEST))
        inside = flat & (ndimage.maximum_filter(guesses, 3) == ndimage.minimum_filter(guesses, 3))

        known, strays = np.zeros((2, *image.shape), bool)
        distances, local = np.full((2, len(levels), *image.shape), np.inf, np.float32)
        for k, expected in enumerate(levels.mean(axis=1)):
            local[k] = expected
            if not (region := inside & (guesses == k)).any():
                continue
            parts, count = ndimage.label(region)
            means = ndimage.mean(level, parts, np.arange(1, count + 1))
            typical = np.median(level[region])
            alike = abs(means - typical) < max(_UNIFORM * max(typical, 1), 3 * noise)
            pure = np.append(False, alike)[parts]
            if k == bulk or k == len(levels) - 1:
                pure &= abs(level - typical) < max(2 * _UNIFORM, 5 * noise)
            known |= _core(pure, 1)
            strays |= region & ~pure
            distances[k] = ndimage.distance_transform_edt(~region)
            # An edge is placed by the levels beside it, whatever they are still off by.
            deep = _core(pure, 3)
            weight = ndimage.gaussian_filter(deep.astype(np.float32), 3) + 1e-3
            local[k] = (ndimage.gaussian_filter(image * deep, 3) + 1e-3 * typical) / weight

        first, second = np.argsort(distances, axis=0)[:2]
        alone = _take(distances, second) > _NEAR
        air, dim = len(levels) - 1, np.where(first == len(levels) - 1, bulk, len(levels) - 1)
        second = np.where(alone, np.where(guesses == first, dim, guesses), second)
        shares = _mixed(image, local, first, second, known)
        labels = np.where(first == air, AIR, first).astype(np.int16)
        return cls(shares[:-1], labels, known, strays)

    @property
    def found(self) -> np.ndarray:
        """For each of the contents, whether a uniform part of it was found."""
        return np.isin(np.arange(len(self.shares)), self.labels[self.known])


def _core(region: np.ndarray, depth: int) -> np.ndarray:
    """A region without the rim in which edges ring: up to ``depth`` pixels, if it has them."""
    from scipy.ndimage import minimum_filter

    for _ in range(depth):
        inner = minimum_filter(region, 3)
        region = inner if inner.sum() > 0.3 * region.sum() else region
    return region


def _nearest(images: np.ndarray, levels: np.ndarray, bulk: int, faintest: float) -> np.ndarray:
    """The material that each pixel is most like. One that stands out is not the bulk if it can be
    anything else, since a density may have been given wrongly."""
    contrast, nearest = images.mean(axis=0) - 1, np.full(images.shape[1:], bulk, np.int16)
    least = np.full(contrast.shape, np.inf)
    for k, level in enumerate(levels):
        own = level.mean() - 1
        reach = _LIKE if level.any() else 2
        possible = (abs(contrast) > faintest) & (k != bulk)
        possible &= (reach * contrast * own > own**2) & (abs(contrast) < _LIKE * abs(own))
        distance = np.sum((np.moveaxis(images, 0, -1) - level) ** 2, axis=-1)
        better = possible & (distance < least)
        nearest[better], least[better] = k, distance[better]
    return nearest


def _mixed(
    image: np.ndarray, levels: np.ndarray, first: np.ndarray, second: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The shares of two materials in each pixel that add up to the image. Air is the last."""
    here, there = _take(levels, first), _take(levels, second)
    step = np.where(abs(there - here) > 1e-4, there - here, 1e-4)
    share = np.where(known, 0, np.clip((image - here) / step, -0.5, 1.5))
    # What the two cannot give is made up by more or less of the denser.
    extra = np.where(known, 0, image - here - share * step) / np.maximum(here, there).clip(0.02)
    numbers = np.arange(len(levels)).reshape(-1, *[1] * image.ndim)
    denser = np.where(here > there, first, second)
    shares = (numbers == first) * (1 - share) + (numbers == second) * share
    return (shares + (numbers == denser) * extra).astype(np.float32)


def _take(stack: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(stack, index[None], axis=0)[0]


def _axes(images: np.ndarray) -> tuple[int, ...]:
    return tuple(range(1, images.ndim))
