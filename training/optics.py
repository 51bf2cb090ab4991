"""How points of light fall on the pixels."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .draw import Array, Rng, log_uniform, one_of


def gaussians(side: int, places: Array, flux: Array, sigmas: Array, integrate: bool) -> Array:
    """Draw Gaussians; `places` and `sigmas` have shape ``(2, n)``, for rows and columns."""
    scaled = (np.arange(side + 1) - 0.5 * integrate - places[..., None]) / sigmas[..., None]
    scaled = scaled.clip(-8, 8).astype(np.float32)
    if integrate:
        rows, cols = np.diff(special.ndtr(scaled), axis=-1)
    else:
        rows, cols = np.exp(-(scaled[..., :-1] ** 2) / 2) / (2.5066 * sigmas[..., None])
    return ((rows * flux[:, None]).T @ cols).astype(float)


def stamps(side: int, places: Array, flux: Array, sigmas: Array, shape: str, rng: Rng) -> Array:
    """Draw Airy patterns, or tilted Moffat profiles, averaged over each pixel."""
    steps = np.arange(-5, 6)
    fine = (steps[:, None] + np.array([-0.25, 0.25])).ravel()
    centres = np.rint(places).astype(int)
    y, x = ((fine + (centres - places)[..., None]) / sigmas[..., None]).astype(np.float32)
    y, x = y[:, :, None], x[:, None, :]
    if shape == "airy":
        radius = 1.36 * np.hypot(y, x) + 1e-6
        light = (2 * special.j1(radius) / radius) ** 2
    else:
        beta, tilt = rng.uniform(1.5, 5), rng.uniform(-0.9, 0.9)
        light = (1 + (y * y + x * x + tilt * y * x) / (2 * beta - 1)) ** -beta
    light = light.reshape(-1, 11, 2, 11, 2).sum(axis=(2, 4))
    light *= (flux / light.sum(axis=(1, 2)))[:, None, None]
    rows, cols = centres[..., None] + steps + 5
    at = rows[:, :, None] * (side + 10) + cols[:, None, :]
    total = np.bincount(at.ravel(), light.ravel(), (side + 10) ** 2)
    return total.reshape(side + 10, -1)[5:-5, 5:-5]


@dataclass(frozen=True)
class Optics:
    """A point-spread function."""

    shape: str
    sigma: float  # in pixels
    stretch: float

    @classmethod
    def draw(cls, rng: Rng, step: int = 1) -> "Optics":
        """Draw one, from badly undersampled to well sampled, when every `step`-th pixel is kept.

        Even then a spot keeps some flanks: without any, nothing would tell it from a hot pixel.
        """
        shape = one_of(rng, integrated=4, sampled=3, airy=1.5, moffat=1.5)
        sharp = 0.41 if shape == "sampled" else 0.3
        low, high = [(sharp, 0.55), (sharp, 0.9), (0.8, 2.5)][rng.choice(3, p=[0.2, 0.45, 0.35])]
        sigma = log_uniform(rng, low, high) if step == 1 else step * log_uniform(rng, 0.42, 0.8)
        return cls(shape, sigma, float(np.exp(rng.normal(0, rng.choice([0, 0.05, 0.12])))))

    @property
    def width(self) -> float:
        """The sigma with the pixel's own width added."""
        return self.sigma if self.shape == "sampled" else float(np.hypot(self.sigma, 0.28))

    def image(self, side: int, places: Array, flux: Array, sizes: Array, rng: Rng) -> Array:
        """Draw points whose widths are `sizes` times this one."""
        sigmas = self.sigma * sizes * np.array([[self.stretch], [1 / self.stretch]])
        if self.shape in ("airy", "moffat") and self.sigma < 1.2:
            light = stamps(side, places, flux, sigmas.clip(0, 1.8), self.shape, rng)
        else:
            light = gaussians(side, places, flux, sigmas, self.shape != "sampled")
        if rng.random() < 0.15:  # coma, or drift
            light += rng.uniform(0, 0.4) * np.roll(light, (1, rng.integers(2)), (0, 1))
        return light
