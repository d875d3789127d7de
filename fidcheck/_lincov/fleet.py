"""Real filters in closed loop, side by side. Each linearises about its own estimate, and has its own P and gain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, row_norms
from .._remedies.taylor import Response, congruence, gains, joseph, transposed
from .instants import execution_error
from .legs import Leg, LegCovariance

# A filter that has run away is held at this many σ of a state. It is still outside, and its numbers stay finite.
_CAP = 3e3


class Fleet(NamedTuple):
    """A row for each filter."""

    estimates: Array  # less the nominal
    errors: Array
    # (N, 2n): δx and e as LinCov's matrices would have moved them, with the same noise.
    control_variates: Array
    # (N, n, n), or ``None`` for as long as all are LinCov's.
    P: Array | None = None

    @classmethod
    def launched(cls, start: LegCovariance, draws: Array) -> Fleet:
        """``draws`` are standard Gaussian, with a column for each of the claim's."""
        control_variates, n = draws.dot(start.joint.T), len(start.at.x)
        return cls(draws.dot(start.estimate.T), control_variates[:, n:], control_variates)

    def flown(self, start: LegCovariance, leg: Leg, response: Response, generator: np.random.Generator) -> Fleet:
        (T, W), G, N, count = leg.joint_map(), leg.taylor.G, leg.taylor.N, len(self.errors)
        draws = generator.standard_normal((len(N), count)).T
        noise, Q, P = draws[:, : N.shape[1]].dot(N.T), N.dot(N.T), self.P
        if P is None and (response.jacobians is not None or leg.Q_of is not None):
            P = np.tile(start.at.root.S.dot(start.at.root.S.T), (count, 1, 1))
        F = G if response.jacobians is None else response.jacobians
        if leg.K is not None:
            K, P = (leg.K, None) if P is None else _updated(P, F, Q, leg.K, leg.considered)
            move = (K @ (response.to_truth + noise)[:, :, None])[:, :, 0]
            estimates, errors = self.estimates + move, self.errors - move
        elif leg.kind == "targeting":
            if leg.Q_of is not None and leg.dv is not None:
                Q = np.array([execution_error(leg.Q_of, dv) for dv in leg.dv + np.nan_to_num(response.at_estimate)])
                noise = _redrawn(noise, N, Q)
            estimates, errors, P = (
                self.estimates + response.at_estimate,
                self.errors + noise,
                None if P is None else P + Q,
            )
        else:
            estimates, errors = response.at_estimate, response.to_truth + noise
            P = None if P is None else congruence(F, P) + Q
        return Fleet(estimates, errors, self.control_variates.dot(T.T) + draws[:, : W.shape[1]].dot(W.T), P).capped(
            leg.end
        )

    def capped(self, claim: LegCovariance) -> Fleet:
        root, n = claim.at.root, len(claim.at.x)
        reach = np.abs(self.errors / root.scale).max(axis=1)
        away = np.abs(self.estimates / (root.scale + row_norms(claim.dispersion))).max(axis=1)
        lost = ~((reach < _CAP) & (away < _CAP))
        if not lost.any():
            return self
        estimates, errors, P = self.estimates.copy(), self.errors.copy(), None if self.P is None else self.P.copy()
        estimates[lost], errors[lost] = 0.0, _CAP / 10 * self.control_variates[lost, n:]
        if P is not None:
            P[lost] = root.S.dot(root.S.T)
        return Fleet(estimates, errors, self.control_variates, P)


def _updated(P: Array, H: Array, R: Array, nominal: Array, considered: tuple[int, ...]) -> tuple[Array, Array]:
    """Each filter's gain, and its new P."""
    try:
        K = gains(P, H, R)
        K[:, list(considered)] = 0.0
    except np.linalg.LinAlgError:
        # What is known exactly has been measured exactly.
        K = nominal
    return K, joseph(P, H, R, K)


def _redrawn(noise: Array, N: Array, Q: Array) -> Array:
    """The same draws as in ``noise``, which has the covariance ``N Nᵀ``, each with its own ``Q``."""
    back = np.linalg.pinv(N / np.where(N.any(axis=1), row_norms(N), np.inf)[:, None])
    back /= np.where(N.any(axis=1), row_norms(N), np.inf)
    values, vectors = np.linalg.eigh(back @ Q @ back.T)
    roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ transposed(vectors)
    redrawn: Array = (roots @ noise.dot(back.T)[:, :, None])[:, :, 0].dot(N.T)
    return redrawn
