"""Real filters in closed loop, side by side. Each linearises about its own estimate, and has its own P and gain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._math.arrays import Array, row_norms
from .._math.lapack import identity
from .._probing.model import Model
from .instants import execution_error
from .legs import Leg, LegCovariance, Taylor

# A filter that has run away is held at this many σ of a state. It is still outside, and its numbers stay finite.
_CAP = 3e3
# In σ of the dispersion.
_FAR = 5.0
# A targeting is tried on so many filters. It is as its expansion if they agree to this share of the largest burn.
_TRIED, _SAME = 128, 1e-6


class Response(NamedTuple):
    """Of a leg's function, for each filter, (N, m): its change at the estimate, and from there to the truth."""

    at_estimate: Array
    to_truth: Array
    # (N, m, n), or ``None`` if all are LinCov's.
    jacobians: Array | None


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
            P = None if P is None else F @ P @ _transposed(F) + Q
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


def by_expansion(taylor: Taylor, estimates: Array, errors: Array, scale: float = 1.0) -> Response:
    """To multiply every σ by ``scale`` is, in units of σ, to multiply the curvature by it."""
    response = _to_second_order(taylor.G, taylor.H, estimates, errors, scale)
    if taylor.beyond is None:
        return response
    W, odd, even = taylor.beyond.W, scale**2 * taylor.beyond.odd, scale**3 * taylor.beyond.even
    # The powers say nothing of what lies far beyond their sigma points.
    u, v = (np.clip(each.dot(W.T), -_FAR, _FAR) for each in (estimates, estimates + errors))
    at_estimate, at_truth = ((each**3).dot(odd.T) + (each**4).dot(even.T) for each in (u, v))
    slopes = (3 * odd + 4 * even * u[:, None]) * (u * u)[:, None]
    return Response(
        response.at_estimate + at_estimate,
        response.to_truth + at_truth - at_estimate,
        (taylor.G if response.jacobians is None else response.jacobians) + slopes @ W,
    )


def by_targeting(dv: Model, x: Array, expanded: Response, estimates: Array, scale: float) -> Response | None:
    """From ``dv`` itself, or ``None`` if that is as ``expanded``. A dead band or a limit on thrust has no expansion.

    An estimate for which it gives no burn gets NaN, and so is lost.
    """

    def changes(count: int) -> Array:
        found, (defined, values) = np.full((count, len(x)), np.nan), dv.where_defined(x, scale * estimates[:count])
        found[defined] = (values.reshape(-1, len(x)) - dv.value(x)) / scale
        return found

    tried = changes(_TRIED)
    if (np.abs(tried - expanded.at_estimate[:_TRIED]) <= _SAME * np.abs(tried).max(axis=0)).all():
        return None
    return expanded._replace(at_estimate=changes(len(estimates)))


def _to_second_order(G: Array, H: Array | None, estimates: Array, errors: Array, scale: float) -> Response:
    if H is None:
        return Response(estimates.dot(G.T), errors.dot(G.T), None)
    shape, slabs = (len(errors), *G.shape), scale * H.reshape(-1, G.shape[1]).T
    at_estimate, by_error = estimates.dot(slabs).reshape(shape), errors.dot(slabs).reshape(shape)
    return Response(
        estimates.dot(G.T) + 0.5 * np.einsum("kij,kj->ki", at_estimate, estimates),
        errors.dot(G.T) + np.einsum("kij,kj->ki", at_estimate + 0.5 * by_error, errors),
        G + at_estimate if estimates.any() else None,
    )


def _updated(P: Array, H: Array, R: Array, nominal: Array, considered: tuple[int, ...]) -> tuple[Array, Array]:
    """Each filter's gain, and its new P in Joseph's form."""
    HP = H @ P
    try:
        K = _transposed(np.linalg.solve(HP @ _transposed(H) + R, HP))
        K[:, list(considered)] = 0.0
    except np.linalg.LinAlgError:
        # What is known exactly has been measured exactly.
        K = nominal
    A = identity(P.shape[1]) - K @ H
    return K, A @ P @ _transposed(A) + K @ R @ _transposed(K)


def _redrawn(noise: Array, N: Array, Q: Array) -> Array:
    """The same draws as in ``noise``, which has the covariance ``N Nᵀ``, each with its own ``Q``."""
    back = np.linalg.pinv(N / np.where(N.any(axis=1), row_norms(N), np.inf)[:, None])
    back /= np.where(N.any(axis=1), row_norms(N), np.inf)
    values, vectors = np.linalg.eigh(back @ Q @ back.T)
    roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ _transposed(vectors)
    redrawn: Array = (roots @ noise.dot(back.T)[:, :, None])[:, :, 0].dot(N.T)
    return redrawn


def _transposed(matrices: Array) -> Array:
    return np.ascontiguousarray(np.swapaxes(matrices, -1, -2))
