"""The one definition of each setting, which feeds the function, the widget and the command."""

import math
from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import InputError

# The choices of three settings, by name. `_model` fills these tables, and gives them their types.
METHODS: dict[str, Any] = {}
NOISES: dict[str, Any] = {}
MOSAICS: dict[str, Any] = {}


@dataclass(frozen=True)
class Definition:
    """A setting's name, range, default and help."""

    name: str
    default: Any
    label: str
    help: str
    choices: Collection[str] = ()
    bounds: tuple[float, float] = (0, 0)
    paper: bool = False  # a parameter of the paper's solver

    def checked(self, value: Any) -> Any:
        """Return `value` as a plain Python value, or raise an error that says what to give."""
        is_flag = isinstance(value, bool | np.bool_)
        if self.choices:
            wanted = "one of " + ", ".join(map(repr, self.choices))
            valid = isinstance(value, str) and value in self.choices
        elif isinstance(self.default, bool):
            wanted, valid = "True or False", is_flag
        else:
            whole, (low, high) = isinstance(self.default, int), self.bounds
            wanted = f"a {'whole ' if whole else ''}number from {low:g} to {high:g}"
            valid = isinstance(value, Integral if whole else Real) and not is_flag
            valid = valid and low <= value <= high and math.isfinite(value)
        if not valid:
            raise InputError(f"{self.name} is {value!r}. It must be {wanted}.")
        return type(self.default)(value)


def _setting(default: Any, label: str, help: str, **limits: Any) -> Any:
    return field(default=default, metadata={"label": label, "help": help, **limits})


def _paper(default: float, label: str, help: str, low: float, high: float) -> Any:
    return _setting(default, label, help, bounds=(low, high), paper=True)


@dataclass(frozen=True)
class Settings:
    """A checked value for every setting."""

    method: str = _setting(
        "framelet",
        "Method",
        "How the new values of bad pixels are estimated. framelet: fast, and right for most "
        "images. nonlocal: slower, and more accurate in dense noise. sft-lp: the paper's "
        "algorithm.",
        choices=METHODS,
    )
    noise: str = _setting(
        "auto",
        "Noise",
        "What to look for. auto: decide from the image, and leave uncertain pixels alone. "
        "salt-pepper: pixels set to the lowest or highest value. hot-pixels: sharp outliers, "
        "tracks, streaks and bad lines, even if they could be photons. random-valued: dense "
        "impulses of any value, then hot pixels. transients: as auto, plus anything bright that "
        "lasts for only one frame. extremes: every pixel at the lowest or highest value, even "
        "true black and saturation.",
        choices=NOISES,
    )
    sensitivity: float = _setting(
        1.0,
        "Sensitivity",
        "Raise it to find fainter hot pixels; lower it to spare more fine detail.",
        bounds=(0.1, 4),
    )
    volume: bool = _setting(False, "3-D", "Use similar neighbouring slices to rebuild pixels.")
    texture_scale: float = _setting(
        3.0,
        "Texture scale",
        "Detail finer than about this many pixels goes to the texture, and the rest to the "
        "cartoon. It does not change the denoised image.",
        bounds=(0.5, 16),
    )
    mosaic: str = _setting(
        "auto",
        "Mosaic",
        "Whether the image is a raw 2 x 2 (Bayer) colour mosaic. If so, each colour is cleaned "
        "separately. auto: decide from the image.",
        choices=MOSAICS,
    )
    polarity: str = _setting(
        "both",
        "Polarity",
        "Which bad pixels are repaired: those that are too bright, too dark, or both.",
        choices=("both", "bright", "dark"),
    )
    a0: float = _paper(1.0, "a0", "Weight of the fit to the trusted pixels.", 1e-6, 100)
    a1: float = _paper(1e-3, "a1", "Weight of the cartoon's sparsity.", 0, 100)
    a2: float = _paper(2e-3, "a2", "Weight of the texture's sparsity.", 0, 100)
    l0: float = _paper(1.0, "l0", "ADMM penalty of the fit.", 1e-6, 100)
    l1: float = _paper(1e-3, "l1", "ADMM penalty of the cartoon.", 1e-6, 100)
    l2: float = _paper(1e-3, "l2", "ADMM penalty of the texture.", 1e-6, 100)
    p0: float = _paper(0.5, "p0", "Exponent of the fit; 1 is convex.", 0.01, 1)
    p1: float = _paper(0.4, "p1", "Exponent of the cartoon's sparsity.", 0.01, 1)
    p2: float = _paper(0.3, "p2", "Exponent of the texture's sparsity.", 0.01, 1)
    gamma: float = _paper(1e-6, "gamma", "Step of the dual variables.", 0, 1)
    max_iter: int = _paper(100, "Rounds", "The largest number of ADMM iterations.", 1, 1_000_000)
    tol: float = _paper(1e-4, "Tolerance", "Stop when the relative change is smaller.", 0, 1)

    def __post_init__(self) -> None:
        for name, definition in DEFINITIONS.items():
            object.__setattr__(self, name, definition.checked(getattr(self, name)))

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """Check `options`, names included."""
        for name in options.keys() - DEFINITIONS.keys():
            near = get_close_matches(name, DEFINITIONS, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Use {', '.join(DEFINITIONS)}."
            raise InputError(f"There is no setting named {name!r}. {hint}")
        return cls(**options)

    def as_dict(self) -> dict[str, Any]:
        """Return the settings as keyword arguments for `denoise`."""
        return asdict(self)

    @property
    def changed(self) -> list[str]:
        """The names of those that differ from their defaults."""
        return [name for name, d in DEFINITIONS.items() if getattr(self, name) != d.default]

    @property
    def paper(self) -> dict[str, Any]:
        """The paper's parameters, by name."""
        return {n: getattr(self, n) for n, d in DEFINITIONS.items() if d.paper}


DEFINITIONS = {f.name: Definition(f.name, f.default, **f.metadata) for f in fields(Settings)}
