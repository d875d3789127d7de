"""Roots and draws of a Gaussian whose covariance may be singular, and whose states have any units."""

from __future__ import annotations

import numpy as np

from .arrays import Array
from .lapack import positive_root

# The draws come in so many blocks of this size. A 99% quantile is then good to about 0.3%.
_BLOCKS, _BLOCK = 32, 8192


def scaled_root(covariance: Array) -> Array:
    """``B``, (n, n), with ``B Bᵀ`` the covariance less any negative part, which is judged at unit diagonal."""
    sigma = np.sqrt(np.abs(covariance.diagonal()))
    root: Array = sigma[:, None] * positive_root(covariance / np.outer(*[np.where(sigma > 0, sigma, np.inf)] * 2))
    return root


def sample_norms(means: Array, covariance: Array) -> Array:
    """Seeded draws, (k, N), of the lengths of k vectors with these ``means``, (k, n), and this joint covariance."""
    root, generator = scaled_root(covariance)[:, covariance.diagonal() != 0], np.random.default_rng(0)
    blocks = (root.dot(generator.standard_normal((root.shape[1], _BLOCK))) for _ in range(_BLOCKS))
    return np.hstack([np.linalg.norm(means[:, :, None] + each.reshape(*means.shape, -1), axis=1) for each in blocks])
