"""The fills, and the table of the choices of `method`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import ClassVar, Self

import numpy as np

from ..._base.errors import InputError
from ..._base.settings import Settings
from ..._base.threads import Tick, mapper_for, parallel_map
from ..._base.tiles import TILE, WIDE_TILE
from ..._base.types import Array, Floats, Mask
from ..detect.chain import Pixels
from ..sample import Sample
from ..scale import Scale
from . import estimates, patches, sft_lp, spots
from .averages import first_guess
from .cartoon import Splitter
from .filler import METHODS, Fill
from .predictor import fit_to_plane
from .sft_lp_kernel import split_step
from .spots_kernel import RADIUS
from .tuning import tune

# Unless a comment derives them, these values were tuned on the benchmark images.
_MAX_SPOT_DENSITY = 0.06  # with more bad pixels, too little of a spot is left to fit its shape
_MAX_PREDICTOR_DENSITY = 0.04  # with more, too few complete patches are left to fit a predictor
_BATCH = 3000  # patches, which stay in the cache while they are predicted
_SPARSE_DENSITY = 0.005  # with fewer, each tile has little to do, so tiles are larger


@dataclass(frozen=True)
class Framelet(Fill):
    """Steered framelet descent and local averages, blended by cross-validation."""

    joint = is_local = True
    refined: ClassVar[bool] = False

    recipe: estimates.Recipe
    density: float  # of the bad pixels

    @classmethod
    def fit(cls, settings: Settings, samples: Sequence[Sample]) -> Self:
        planes, scales = zip(*(sample.normalised() for sample in samples), strict=True)
        missing = np.stack([sample.missing for sample in samples])
        fit_predictor, usable = None, samples[0].off_seams
        if not cls.refined and missing[0].mean() < _MAX_PREDICTOR_DENSITY:
            fit_predictor = partial(fit_to_plane, planes[0], samples[0].untrusted, usable)
        recipe = tune(
            np.stack(planes),
            missing,
            cls.refined,
            mapper_for(missing[0].size),
            fit_predictor,
            usable,
        )
        used = len(recipe.whiten)
        return cls(scales[:used], recipe, float(missing[:used].mean()))

    @property
    def tile(self) -> int:
        return WIDE_TILE if self.density < _SPARSE_DENSITY else TILE

    def predict(self, frames: Pixels, sites: Array) -> Floats:
        if self.recipe.predictor is None:
            return super().predict(frames, sites)
        raw, predictor = frames.raw(self.scales[0]), self.recipe.predictor

        def predict_some(some: slice) -> Floats:
            around = raw.patches(sites[some], RADIUS)
            trusted = around == around
            around[:, RADIUS, RADIUS] = predictor(around)
            return spots.refit_patches(around, trusted)

        if len(sites) <= _BATCH:
            return predict_some(slice(None))
        count = 2 * -(-len(sites) // (2 * _BATCH))
        batches = (
            slice(len(sites) * k // count, len(sites) * (k + 1) // count) for k in range(count)
        )
        return np.concatenate(parallel_map(predict_some, batches))

    def apply(self, x: Floats, missing: Mask, tick: Tick) -> Floats:
        filled = estimates.fill(x, missing, self.recipe)
        if len(x) == 1 and self.density < _MAX_SPOT_DENSITY:
            filled.put(*spots.refit_spots(filled, missing[0], np.flatnonzero(missing[0])))
        return filled

    @classmethod
    def rounds(cls, settings: Settings, sample: Sample) -> Iterator[tuple[Scale, Floats]]:
        (x, scale), missing = sample.normalised(), sample.missing[None]
        for count in range(estimates.rounds_for(float(missing.mean())) + 1):
            found = estimates.estimate(
                x[None], missing, np.eye(1), count, [True, False, False, False]
            )
            yield scale, found.planes[0]


class NonLocal(Framelet):
    """The framelet fill, refined from similar patches."""

    refined, is_local = True, False

    @classmethod
    def rounds(cls, settings: Settings, sample: Sample) -> Iterator[tuple[Scale, Floats]]:
        *_, (scale, start) = super().rounds(settings, sample)
        yield scale, start
        for planes in patches.refine(start[None], sample.missing[None], np.eye(1)):
            yield scale, planes[0]


def _paper_scale(sample: Sample) -> Scale:
    """Return the scale of the paper's parameters: good pixels run from 0 to 255."""
    offset, unit = sample.trusted_scale()
    return Scale(offset, unit / 255 or unit)


def _solve(x: Floats, missing: Mask, parameters: sft_lp.Parameters, tick: Tick) -> sft_lp.Parts:
    """Run the paper's solver to its end."""
    trusted = (~missing).astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for parts in sft_lp.iterate(first_guess(x, missing), trusted, parameters, step=split_step):  # noqa: B007
            tick(0)
    if not all(np.isfinite(part).all() for part in parts):
        raise InputError("The sft-lp solver diverged. Move its parameters nearer the defaults.")
    return parts


class PaperSplit(Splitter):
    """The cartoon that the paper's solver finds."""

    @classmethod
    def fit(cls, settings: Settings, sample: Sample) -> Self:
        return cls(settings, _paper_scale(sample))

    @classmethod
    def reach(cls, settings: Settings) -> int:
        return Paper.reach

    def apply(self, denoised: Array, repaired: Mask, tick: Tick) -> Floats:
        x = self.scale.reduce(denoised, repaired)
        return _solve(x, repaired, sft_lp.Parameters(**self.settings.paper), tick).cartoon


@dataclass(frozen=True)
class Paper(Fill):
    """The paper's algorithm, which has nothing to fit but its scale."""

    reads = tuple(field.name for field in fields(sft_lp.Parameters))
    splitter = PaperSplit

    parameters: sft_lp.Parameters

    @classmethod
    def fit(cls, settings: Settings, samples: Sequence[Sample]) -> Self:
        return cls([_paper_scale(samples[0])], sft_lp.Parameters(**settings.paper))

    def apply(self, x: Floats, missing: Mask, tick: Tick) -> Floats:
        cartoon, texture = _solve(x[0], missing[0], self.parameters, tick)
        return cartoon + texture

    @classmethod
    def rounds(cls, settings: Settings, sample: Sample) -> Iterator[tuple[Scale, Floats]]:
        scale, missing = _paper_scale(sample), sample.missing
        guess = first_guess(scale.reduce(sample.values, missing), missing)
        yield scale, guess
        for parts in sft_lp.iterate(
            guess, (~missing).astype(np.float32), sft_lp.Parameters(**settings.paper)
        ):
            yield scale, parts.cartoon + parts.texture


METHODS.update({"framelet": Framelet, "nonlocal": NonLocal, "sft-lp": Paper})
