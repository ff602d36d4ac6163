"""Bounded least squares in all channels' unknowns, with no more freedom than the data call for."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from ...scanner.effect import Effect
from .exposure import Exposure
from .groups import Groups, excess
from .unknowns import AT, BOWTIE_STEPS, UNKNOWNS, Unknown

#: An option is taken if it lowers χ² by this much. What is usual in scanners needs less.
_EVIDENCE = 100
_EVIDENCE_OF_USUAL = {"scatter": 9, "lag": 9, "spill": 15, "bowtie": 30, "filter": 30}
#: A stray signal must explain this share of what the best fit leaves, if that is the less. In the
#: first, rough passes all χ² are small, and scatter would otherwise take its place for good.
_STRAY_SHARE = 0.3
#: All of these brighten the phantom's shadow, and each can partly stand in for the others.
_RIVALS = {"scatter", "glare", "stray_signal", "lag"}
#: A part's density is taken as given unless it appears off by this share. Plastics often are by
#: 2%, and glare that is not there would then be fitted in its place.
_DENSITY_ERROR = 0.01
#: The channels' factors on the scatter agree to about this share.
_SCATTER_BETWEEN = 0.03
#: Channels that the data show to differ may do so by up to this many times `Unknown.between`.
_SLACK = 4
#: The expected difference between neighbouring steps of the bowtie's profile, in mm.
_BOWTIE_BEND = 1.5


class Estimate:
    """The unknowns of all channels, a factor on each content's density, and the effects' sizes.

    Attributes
    ----------
    taken
        The options that the data called for. ``"density 2"`` frees that of content 2.
    surprise
        The χ² of the values against what was expected of them.
    """

    def __init__(
        self,
        exposures: Sequence[Exposure],
        bulk: int,
        gain_errors: Sequence[float],
        effects: Sequence[Effect],
    ) -> None:
        self._gain_errors, self._inflation = gain_errors, np.ones(len(exposures))
        self.exposures, self._contents = exposures, len(exposures[0].attenuation)
        unknowns = [
            each._replace(low=low, high=high)
            for exposure in exposures
            for each, low, high in zip(UNKNOWNS.values(), exposure.model.low, exposure.model.high)
        ]
        unknowns += [Unknown(1, 0.5, 0.2, 5, option=f"density {k}") for k in range(self._contents)]
        unknowns += [
            Unknown(0, (each.high - each.low) / 3, each.low, each.high, option=effect.cause)
            for effect in effects
            for each in effect.parameters.values()
        ]
        self._usual, self._spreads, self._low, self._high = np.array([u[:4] for u in unknowns]).T
        self._options = np.array([each.option for each in unknowns])
        # The bulk's density is the standard that everything else is measured by.
        self._open = set(self._options.tolist()) - {"", f"density {bulk}"}
        self.x = self._usual.clip(self._low, self._high)
        self.taken: set[str] = set()
        self.surprise, self._covariance = 0.0, np.zeros((self.x.size,) * 2)

    @property
    def values(self) -> np.ndarray:
        """(channels, unknowns)."""
        return self._split(self.x)[0]

    @property
    def densities(self) -> np.ndarray:
        """The factors on the contents' densities."""
        return self._split(self.x)[1][: self._contents]

    @property
    def sizes(self) -> np.ndarray:
        """The effects' parameters."""
        return self._split(self.x)[1][self._contents :]

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of `values`."""
        return self._split(np.sqrt(np.diag(self._covariance)))[0]

    def improve(self) -> None:
        """Fit with every option, drop those that are not needed, and fit again."""
        known = zip(self.exposures, self.values, self._inflation, self._gain_errors)
        self._groups = [
            Groups(e, v, self.densities, self.sizes, *errors) for e, v, *errors in known
        ]
        # A very thick scintillator stops everything, so its thickness has no slope to follow.
        self.values[:, AT["thinness"]] = self.values[:, AT["thinness"]].clip(1)
        self.taken = set(self._open)
        self._descend()
        system = self._descend()
        self._inflation = np.maximum(self._inflation / self._scales**2, 0.5)

        densities = {f"density {k}": abs(d - 1) for k, d in enumerate(self.densities)}
        self.taken -= {name for name, off in densities.items() if off < _DENSITY_ERROR}
        self.taken = self._needed(system, self.taken)
        self.x = np.where(self._free(self.taken), self.x, self._usual)
        system, free = self._descend(), self._free(self.taken)
        slopes = system[:, 1:][:, free]
        self._covariance[:] = 0
        self._covariance[np.ix_(free, free)] = np.linalg.inv(slopes.T @ slopes)
        self.surprise = float(np.sum((self._priors() @ (self.x - self._usual)) ** 2))

    def _needed(self, system: np.ndarray, options: set[str]) -> set[str]:
        """Drop the options that lack evidence, the weakest first, and choose among the rivals."""

        evidence = dict.fromkeys(self._open, float(_EVIDENCE)) | _EVIDENCE_OF_USUAL
        least = self._step(system, options)[1]
        evidence["stray_signal"] = np.clip(_STRAY_SHARE * least, evidence["scatter"], _EVIDENCE)

        @cache
        def score(taken: frozenset[str]) -> float:
            return self._step(system, set(taken))[1] + sum(evidence[name] for name in taken)

        kept = frozenset(options)
        while needless := [name for name in sorted(kept) if score(kept - {name}) <= score(kept)]:
            # A free shape can stand in for nearly anything, so it goes first.
            kept -= {min(needless, key=lambda name: (name != "shape", score(kept - {name})))}
        rivals = sorted(_RIVALS & options)
        subsets = (each for count in range(len(rivals) + 1) for each in combinations(rivals, count))
        choices = [kept - _RIVALS | frozenset(each) for each in subsets]
        return set(choices[np.argmin([score(each) for each in choices])])

    def _descend(self) -> np.ndarray:
        """Levenberg and Marquardt's method. Returns the last linear system."""
        parts = self._residuals(self.x)
        if self.taken == self._open:
            self._scales = np.array([excess(part[..., 0]) ** -0.5 for part in parts])
        priors, damping = self._priors(), 0.0
        system = self._system(self.x, parts, priors)
        for _ in range(15):
            cost = np.sum(system[:, 0] ** 2)
            step, hoped = self._step(system, self.taken, damping)
            if cost - hoped < 0.3 + 1e-3 * cost:
                break
            trial = self._system(self.x + step, self._residuals(self.x + step), priors)
            if np.sum(trial[:, 0] ** 2) < cost:
                self.x, system, damping = self.x + step, trial, damping / 4
            else:
                damping = max(6 * damping, 4.0)
        return system

    def _step(
        self, system: np.ndarray, options: set[str], damping: float = 0.0
    ) -> tuple[np.ndarray, float]:
        """The best step within the bounds, with other options undone, and the χ² that it leaves."""
        from scipy.optimize import lsq_linear

        free = self._free(options)
        step, spreads = np.where(free, 0, self._usual - self.x), self._spreads[free]
        errors, slopes = system[:, 0] + system[:, 1:] @ step, system[:, 1:][:, free] * spreads
        rows = np.vstack([slopes, np.sqrt(damping) * np.eye(len(spreads))])
        reduced: Any = np.linalg.qr(
            np.column_stack([rows, np.pad(-errors, (0, len(spreads)))]), "r"
        )
        bounds = [(each - self.x)[free] / spreads for each in (self._low, self._high)]
        step[free] = spreads * lsq_linear(reduced[:, :-1], reduced[:, -1], bounds, "bvls").x
        step = np.clip(self.x + step, self._low, self._high) - self.x
        return step, float(np.sum((system[:, 0] + system[:, 1:] @ step) ** 2))

    def _residuals(self, x: np.ndarray) -> list[np.ndarray]:
        values, shared = self._split(x)
        densities, sizes = np.split(shared, [self._contents])
        return [each.residuals(row, densities, sizes) for each, row in zip(self._groups, values)]

    def _system(self, x: np.ndarray, parts: list[np.ndarray], priors: np.ndarray) -> np.ndarray:
        """Rows of an error and its slopes, few enough to solve quickly."""
        blocks, (own, shared) = [], self._split(1 + np.arange(x.size))
        for part, scale, columns in zip(parts, self._scales, own):
            reduced = np.linalg.qr(scale * part.reshape(-1, part.shape[-1]), "r")
            blocks.append(np.zeros((len(reduced), 1 + x.size)))
            blocks[-1][:, np.r_[0, columns, shared]] = reduced
        return np.vstack([*blocks, np.column_stack([priors @ (x - self._usual), priors])])

    def _priors(self) -> np.ndarray:
        """The matrix that takes departures from the usual values to errors of unit variance."""
        each = np.eye(self.x.size)
        channels = self._split(each)[0]
        between = np.array([unknown.between for unknown in UNKNOWNS.values()])
        between[AT["scatter"]] = _SCATTER_BETWEEN * self.values[:, AT["scatter"]].mean() + 0.003
        # Channels that clearly differ are held together more loosely.
        between = np.hypot(between, np.minimum(np.ptp(self.values, axis=0) * 0.7, _SLACK * between))
        differences = (channels - channels.mean(axis=0)) * np.sqrt(2) / between[:, None]
        bends = np.diff(channels[:, BOWTIE_STEPS], axis=1) / _BOWTIE_BEND
        rows = each / self._spreads, differences, bends
        return np.vstack([part.reshape(-1, self.x.size) for part in rows])

    def _free(self, options: set[str]) -> np.ndarray:
        return np.isin(self._options, ["", *options])

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        end = len(self.exposures) * len(UNKNOWNS)
        return x[:end].reshape(len(self.exposures), len(UNKNOWNS), *x.shape[1:]), x[end:]
