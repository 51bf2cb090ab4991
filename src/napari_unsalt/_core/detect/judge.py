"""From the finders' proposals to the verdicts: gather them, measure the evidence, and decide."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.findings import Evidence, Kind, is_doubtful, is_one_of, is_repaired
from ..._base.instrument import Instrument
from ..._base.types import Array
from ..camera.placed import Area
from ..fitted import Model
from ..neighbours import Neighbours
from ..raw_kernel import lookup, marked_sites
from . import decide, evidence
from .chain import Pixels, Search
from .rows import bands
from .rows.pattern import is_bad_border

_SPECKS = Kind.HOT, Kind.DOUBTFUL
_RUNS = Kind.LINE, Kind.STREAK, Kind.DOUBTFUL_STREAK
# The evidence for the kinds that were settled before the finders ran.
_SETTLED = np.full(256, Evidence.GIVEN, np.uint8)
_SETTLED[[Kind.SALT_PEPPER, Kind.RANDOM_VALUED]] = Evidence.IMPULSE_STATISTICS
_NONE = np.zeros(0, np.intp)


class Surroundings(NamedTuple):
    """What is known of some frames of a block, beside their own pixels."""

    channels: Sequence[Array] = ()  # the same frames of other channels
    near: Neighbours | None = None  # if the neighbouring frames are evidence
    flanks: Array = _NONE  # the sites of spots whose tops the camera's defects hide
    borders: tuple[bool, ...] = (False,) * 4  # whether it has the top, bottom, left and right one
    instrument: Instrument = Instrument()


class Judged(NamedTuple):
    """The pixels that are to be repaired or listed as doubtful. All fields are (N,)."""

    sites: Array  # sorted
    kinds: Array
    evidence: Array

    @classmethod
    def of_camera(cls, frames: Pixels, area: Area | None) -> "Judged":
        """Return only the fixed defects that `frames` show."""
        sites = area.sites_in(frames.kinds).ravel() if area else _NONE
        sites = sites[frames.kinds.take(sites) == Kind.FIXED.value]
        return cls(
            sites, frames.kinds.take(sites), np.full(len(sites), Evidence.CAMERA.value, "u1")
        )


def judge(search: Search, model: Model, frames: Pixels, around: Surroundings) -> Judged:
    """Give the verdicts on the pixels that the finders have labelled in `frames`.

    Afterwards, only the pixels that no fill may use are still labelled.
    """
    proposed, decided = marked_sites(frames.kinds), []
    if not model.chain.is_drawn:
        for sites, verdicts in _verdicts(search, model, frames, proposed, around):
            frames.kinds.put(sites, verdicts.kinds)
            decided.append((sites, verdicts))
    # Searching the frames again would take longer than adding the few sites that are new.
    others = np.unique(np.concatenate([_NONE, *(some for some, _ in decided)]))
    others = others[lookup(proposed, others) == 0]
    sites = np.insert(proposed, proposed.searchsorted(others), others)
    kinds = frames.kinds.take(sites)
    is_listed = is_repaired(kinds) | is_doubtful(kinds)
    sites, kinds = sites[is_listed], kinds[is_listed]
    reasons = _SETTLED[kinds] if search.verifies else np.full_like(kinds, Evidence.GIVEN)
    reasons[kinds == Kind.FIXED.value] = Evidence.CAMERA
    reasons[kinds == Kind.UNPROVEN.value] = Evidence.SHARPNESS  # a fixed blot that has wings
    for some, verdicts in decided:
        is_listed = verdicts.kinds != Kind.GOOD.value
        reasons[sites.searchsorted(some[is_listed])] = verdicts.evidence[is_listed]
    frames.kinds.put(sites[is_doubtful(kinds)], Kind.GOOD)
    return Judged(sites, kinds, reasons)


def _all_as(sites: Array, kind: Kind, reason: Evidence) -> tuple[Array, decide.Verdicts]:
    kinds, reasons = (np.full(len(sites), each.value, np.uint8) for each in (kind, reason))
    return sites, decide.Verdicts(kinds, reasons)


def _verdicts(
    search: Search, model: Model, frames: Pixels, proposed: Array, around: Surroundings
) -> Iterator[tuple[Array, decide.Verdicts]]:
    """Yield sites with their verdicts, which are entered in `frames` before the next are sought.

    One-frame events grow from the specks that are repaired, so they come after those.
    """
    kinds = frames.kinds.take(proposed)
    specks, runs = proposed[is_one_of(kinds, _SPECKS)], proposed[is_one_of(kinds, _RUNS)]
    if len(specks):
        yield specks, _on_specks(search, model, frames, specks, around)
    if len(runs):
        along = evidence.AlongRuns.of(frames, runs, around.near)
        yield runs, decide.decide_runs(frames.kinds.take(runs), along, search.verifies)
    if (near := around.near) is not None:
        hot = specks[frames.kinds.take(specks) == Kind.HOT.value]
        for events in model.cosmic_rays.find(frames, near, hot) if model.cosmic_rays else ():
            assert model.cosmic_rays is not None
            sites = np.ravel_multi_index(events.places, frames.kinds.shape)
            sites = sites[decide.are_cosmic_rays(events, model.cosmic_rays)[events.labels]]
            yield _all_as(_overruled(frames, sites), Kind.TRANSIENT, Evidence.OTHER_FRAMES)
        kind = Kind.BAND if search.transients else Kind.DOUBTFUL_BAND
        yield _all_as(_in_bands(frames, near, search.transients), kind, Evidence.OTHER_FRAMES)
    if search.verifies:
        yield _all_as(_on_bad_borders(frames, around.borders), Kind.UNPROVEN, Evidence.CAMERA)


def _on_specks(
    search: Search, model: Model, frames: Pixels, sites: Array, around: Surroundings
) -> decide.Verdicts:
    is_scene, own = np.isin(sites, around.flanks), None
    if search.verifies:
        is_scene |= evidence.are_drawn(frames, sites)
        own = evidence.Sharpness.of(model.chain, frames, sites)
    others = evidence.InOtherPlanes.of(frames, sites, around.channels, around.near)
    is_likely = frames.kinds.take(sites) == Kind.HOT.value
    known = decide.Known(around.instrument, around.near is not None, model.fixed is not None)
    verdicts = decide.decide_specks(is_likely, own, others, is_scene, known)
    area, posteriors = frames.kinds[0].size, frames.confidence.take(sites)
    moves = np.zeros(len(sites)) if own is None else own.move
    kinds = decide.worth_listing(verdicts.kinds, sites // area, posteriors, moves, area)
    frames.confidence.put(sites[~is_likely & (kinds == Kind.HOT.value)], 0)  # it is overruled
    return verdicts._replace(kinds=kinds)


def _overruled(frames: Pixels, sites: Array) -> Array:
    """Return the `sites` that are not repaired as specks, and drop the classifier's posterior."""
    sites = sites[frames.kinds.take(sites) != Kind.HOT.value]
    frames.confidence.put(sites, 0)
    return sites


def _in_bands(frames: Pixels, near: Neighbours, is_asked: bool) -> Array:
    """Return the sites in rows that are unlike the neighbouring frames."""
    found = [_NONE]
    _, height, width = frames.kinds.shape
    if width < (bands.MIN_WIDTH if is_asked else bands.MIN_WIDTH_UNASKED):
        return _NONE
    suspects = np.arange(len(near.places))
    if not is_asked:
        suspects = suspects[bands.may_have_bands(near.values, near.places, near.nearest)]
    for k in suspects:
        before, after = near.values[near.nearest[k, :2]]
        rows = bands.rows_in_bands(frames.values[k], before, after, is_asked)
        # Overrule no-data labels, since a saturated band looks the same. The user's masks stay.
        is_free = np.repeat(rows[:, None], width, axis=1)
        if near.marks is not None:
            is_free &= near.marks[near.places[k]] == 0
        if not is_asked:
            is_free &= ~is_repaired(frames.kinds[k])
        found.append(k * height * width + np.flatnonzero(is_free))
    return np.concatenate(found)


def _on_bad_borders(frames: Pixels, borders: tuple[bool, ...]) -> Array:
    """Return the unlabelled sites of outermost lines that look bad. One side cannot prove that."""
    found = [_NONE]
    _, height, width = frames.kinds.shape
    turned, along, down = frames.values.swapaxes(1, 2), np.arange(width), np.arange(height) * width
    views = frames.values, frames.values[:, ::-1], turned, turned[:, ::-1]
    lines = along, along + (height - 1) * width, down, down + width - 1
    for is_border, view, line in zip(borders, views, lines, strict=True):
        if is_border:
            starts = np.flatnonzero(is_bad_border(view)) * height * width
            found.append((starts[:, None] + line).ravel())
    sites = np.unique(np.concatenate(found))
    return sites[frames.kinds.take(sites) == Kind.GOOD.value]
