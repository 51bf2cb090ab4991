"""Making a camera's map from a file of dark frames."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..._api.defects import find_defects, map_defects
from ..._run.source import read_array
from ...core._errors import InputError
from ...core._types import Mask
from .._formats import open_document
from .._masks import load_mask, save_mask
from .axes import layout_for, letters_for
from .clean import Options


def _mapped(path: Path, options: Options) -> Mask:
    try:
        image = open_document(path, options.limits).images[0]
        axes = letters_for(image, None, None)
        layout = layout_for(image, axes, True, False, None)
        frames = image.cached(layout)
        found = map_defects(
            layout,
            lambda plane: read_array(layout, frames, layout.whole_plane(plane))[0],
            options.settings.sensitivity,
        )
    except Exception as error:  # decoders raise all kinds
        raise InputError(f"Cannot use the dark frames {path}. {error}") from error
    return found.squeeze(tuple(k for k in range(found.ndim - 2) if found.shape[k] == 1))


def with_darks(options: Options, darks: Any, saved: Path | None, overwrite: bool) -> Mask:
    """Return the options' map of defects together with that of `darks`, and save it if asked."""
    if isinstance(darks, str | os.PathLike):
        found = _mapped(Path(darks), options)
    else:
        found = find_defects(darks, sensitivity=options.settings.sensitivity)
    if options.defects is not None:
        if np.shape(options.defects)[-2:] != found.shape[-2:]:
            raise InputError(
                f"The map of defects has shape {np.shape(options.defects)}, and that of the dark "
                f"frames {found.shape}. Give both from the same camera."
            )
        found = found | (np.asarray(options.defects) != 0)
    if saved is None:
        return found
    if not saved.exists() or overwrite:
        save_mask(saved, found)
    elif not np.array_equal(load_mask(saved), found):  # a rerun finds its own map there
        raise InputError(f"{saved} holds another map. Use --overwrite to replace it.")
    return found
