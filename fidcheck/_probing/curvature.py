"""The moments of a large model's quadratic term, without ever holding its (m, n, n) Hessian.

``½ ⟨Hᵢ, Hⱼ⟩`` is a sum over the slabs ``H[u, ·]`` along any orthonormal directions ``u``. A large model is usually
curved along a few, so those are found first and summed exactly. Only the rest is sampled.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, square_norm, trace
from .._math.lapack import identity, positive_root
from .expansion import Expansion
from .step_size import best_step

# The most slabs that are taken along the directions of most curvature, and along the others.
_LEADING, _SAMPLED = 16, 48
# A direction is leading, or the rest worth sampling, above this share of the curvature.
_WORTH = 0.005


class Remainder(NamedTuple):
    """The mean, (m,), and a root of the covariance, (m, k), of what linearisation leaves out."""

    mean: Array
    spread: Array
    # Rows along the prior's root that span the directions of the model's curvature.
    curvatures: Array | None = None
    # Set where all this is only estimated from a few samples: the matching estimate of ``wussadl``.
    slope_error: float | None = None

    def in_terms_of(self, convert: Callable[[Array], Array]) -> Remainder:
        """In other coordinates of the output."""
        return self._replace(mean=convert(self.mean), spread=convert(self.spread))


def quadratic_remainder(expansion: Expansion) -> Remainder:
    """In the output's units."""
    model, x, prior = expansion.propagation[:3]
    assert model is not None
    root, rank, step = expansion.root, prior.rank, best_step(2, expansion.white_noise, 0.0)
    axes = step * prior.S.T
    forward, backward = np.split(model.deviations(x, np.concatenate([axes, -axes])), 2)

    def slab(u: Array) -> Array:
        shift = u.dot(axes)
        moved = model.deviations(x, np.concatenate([axes + shift, shift[None]]))
        return root.whiten((moved[:-1] - moved[-1] - forward).T) / step**2

    generator = np.random.default_rng(0)
    sketch = np.concatenate([slab(u / np.sqrt(rank)) for u in generator.standard_normal((2, rank))])
    sizes, directions = np.linalg.eigh(sketch.T.dot(sketch))
    leading = min(int((sizes > _WORTH * sizes.sum()).sum()), _LEADING)
    others = directions[:, : rank - leading]
    others = np.linalg.qr(others.dot(generator.standard_normal((rank - leading, min(rank - leading, _SAMPLED)))))[0]

    exact, sampled, count = 0.0 * identity(root.rank), 0.0 * identity(root.rank), 0
    for curvature in map(slab, directions[:, rank - leading :].T):
        exact += curvature.dot(curvature.T)
    for count, curvature in enumerate(map(slab, others.T), 1):
        sampled += (rank - leading) * curvature.dot(curvature.T)
        if count >= 2 and trace(sampled) <= _WORTH * count * trace(exact):
            break
    covariance = (exact + sampled / max(count, 1)) / 2
    mean = (forward + backward).sum(axis=0) / (2 * step**2)
    return Remainder(mean, root.S.dot(positive_root(covariance)), sketch if square_norm(sketch) else None)
