"""The paper's two-part model, solved by ADMM.

    minimise  a0 |M (C + T - G)|^p0  +  a1 |D C|^p1  +  a2 |D T|^p2

Chen et al., "Salt and pepper noise removal method based on stationary Framelet transform
with non-convex sparsity regularization".
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from .framelet import analyse, synthesise
from .shrinkage import shrink


@dataclass(frozen=True)
class Parameters:
    """The paper's parameters, for an image on a 0..255 scale."""

    a0: float
    a1: float
    a2: float
    l0: float
    l1: float
    l2: float
    p0: float
    p1: float
    p2: float
    gamma: float
    max_iter: int
    tol: float


class Parts(NamedTuple):
    """The solver's state after a round."""

    cartoon: Floats
    texture: Floats


def solve_part(weight: Floats, data: Floats, penalty: float, prior: Floats) -> Floats:
    """Solve ``(weight + penalty D^T D) x = weight data + penalty prior``.

    The frame is tight, so the system is diagonal and needs no conjugate gradients.

    `weight` is ``l0 M``, `data` is what the part should fit, and `prior` is ``D^T (Q - U)``; all
    are (H, W). `penalty` is the part's ADMM penalty.
    """
    return (weight * data + penalty * prior) / (weight + penalty)


def split_step(R: Floats, U: Floats, threshold: float, p: float, gamma: float) -> Floats:
    """Update a splitting variable `Q`, and its dual `U` in place; return ``Q - U``.

    `R` is what is penalised, and `U` is its scaled dual: (H, W) or (3, 3, H, W). `threshold` and
    `p` are those of the shrinkage, and `gamma` is the step of the dual.
    """
    Q = shrink(R + U, threshold, p)
    U += gamma * (R - Q)
    return Q - U


def iterate(
    G: Floats,
    M: Floats,
    k: Parameters,
    *,
    D: Callable[[Floats], Floats] = analyse,
    Dt: Callable[[Floats], Floats] = synthesise,
    step: Callable[[Floats, Floats, float, float, float], Floats] = split_step,
    split: bool = True,
) -> Iterator[Parts]:
    """Yield the cartoon and the texture after each round, until they converge.

    `G`, (H, W), is the image on a 0..255 scale, with a first guess in its noisy pixels. `M` is 1 on
    trusted pixels, and 0 elsewhere. `D` is any tight frame, and `Dt` its adjoint. `step` is
    `split_step` or its compiled form. Without `split`, the texture stays zero.
    """
    C, T = G, np.zeros_like(G)
    weight = k.l0 * M
    rules = (k.a0 / k.l0, k.p0), (k.a1 / k.l1, k.p1), (k.a2 / k.l2, k.p2)
    V = [np.zeros_like(G), shrink(D(C), *rules[1]), D(T)]  # each Q - U
    U = [np.zeros(v.shape, v.dtype) for v in V]
    for _ in range(k.max_iter):
        before = C + T
        C = solve_part(weight, G + V[0] - T, k.l1, Dt(V[1]))
        if split:
            T = solve_part(weight, G + V[0] - C, k.l2, Dt(V[2]))
        V[0] = step(M * (C + T - G), U[0], *rules[0], k.gamma)
        V[1] = step(D(C), U[1], *rules[1], k.gamma)
        V[2] = step(D(T), U[2], *rules[2], k.gamma)
        yield Parts(C, T)
        if np.square(C + T - before).sum() < k.tol**2 * np.square(before).sum():
            return
