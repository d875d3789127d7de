"""The usual ways to get the line for ``P`` wrong, tried one by one against what a filter made."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._check.check import new_columns
from .._check.tolerances import CLOSER_SLIP, LEFT_BY_A_SLIP, LEFT_BY_ROUNDING
from .._math.arrays import Array, norm, square_norm
from .._math.lapack import identity
from .._math.square_root import SquareRoot, from_columns
from .._probing.propagation import Claim

SHORT_FORM = "P is taken as (I − K H) P with a gain that is not the optimal one. Use Joseph's form"


class Arithmetic(NamedTuple):
    """The matrices from which a step's new ``P`` should follow."""

    prior: SquareRoot
    J: Array  # the filter's F or H, along the prior's root
    N: Array  # the root of Q or R
    K: Array | None
    claim: Claim | None
    # K is Kalman's, as the filter has shown none, but its x has moved by another.
    has_another_gain: bool = False

    @property
    def identity(self) -> str:
        return "F P Fᵀ + Q" if self.K is None else "(I − K H) P (I − K H)ᵀ + K R Kᵀ"

    def columns(self) -> tuple[Array, Array]:
        """A root of each of the two terms of `identity`."""
        return new_columns(self.prior.S[: len(self.J if self.K is None else self.K)], self.J, self.N, self.K)

    def root(self, exact: bool) -> SquareRoot:
        """Of the new ``P``. An ``exact`` measurement leaves only rounding in the directions that it has measured."""
        floor = 1e-9 * self.prior.sigma[: len(self.J if self.K is None else self.K)] if exact else 0.0
        return from_columns(np.concatenate(self.columns(), axis=1), floor)

    def terms(self) -> tuple[Array, Array]:
        G, N = self.columns()
        return G @ G.T, N @ N.T


class KnownSlip(NamedTuple):
    text: str  # completes "It is what comes out if …"
    # It has a free factor, so a match is weaker evidence.
    fitted: bool = False


def name_slip(arithmetic: Arithmetic, new_P: Array) -> KnownSlip | None:
    moved, noise = arithmetic.terms()
    sigma = np.sqrt((moved + noise).diagonal())
    scale = np.outer(*[np.where(sigma > 0, sigma, np.inf)] * 2)
    departure = norm((new_P - moved - noise) / scale)

    def factor_of(term: Array, others: Array) -> float:
        return float(np.vdot((new_P - others) / scale, term / scale)) / (square_norm(term / scale) or 1.0)

    best, bound = None, LEFT_BY_A_SLIP * departure
    candidates = _candidates(arithmetic, moved, noise, factor_of, new_P)
    for slip, P in candidates:
        if P.shape == new_P.shape and (left := norm((new_P - P) / scale)) < bound:
            best, bound = slip, left / CLOSER_SLIP
            if left < LEFT_BY_ROUNDING * departure:
                break
    if best is None or best.fitted or arithmetic.K is not None:
        return best
    # From a diagonal P, as the first one often is, several slips of a predict give the same.
    same = (
        each for each, P in candidates if not each.fitted and norm((new_P - P) / scale) < LEFT_BY_ROUNDING * departure
    )
    return KnownSlip(", or if ".join(each.text for each in (best, *same)))


def _candidates(
    arithmetic: Arithmetic, moved: Array, noise: Array, factor_of: Callable[[Array, Array], float], new_P: Array
) -> Iterator[tuple[KnownSlip, Array]]:
    prior, J, N, K, claim, has_another_gain = arithmetic
    first, second = ("F P Fᵀ", "Q") if K is None else ("(I − K H) P (I − K H)ᵀ", "K R Kᵀ")
    yield KnownSlip(f"{second} is left out"), moved
    yield KnownSlip(f"{second} is subtracted"), moved - noise
    P, jacobian = prior.S @ prior.S.T, prior.weights(J.T).T if claim is None else claim.matrix
    if len(P) == len(moved) == jacobian.shape[1]:
        yield from _of_a_predict(jacobian, P, noise) if K is None else _of_an_update(jacobian, P, N @ N.T, K)
    if has_another_gain and P.shape == new_P.shape:
        yield KnownSlip(SHORT_FORM, True), _nearest_short_form(prior, J, new_P)
    yield KnownSlip("only its diagonal is kept"), np.diag((moved + noise).diagonal())
    if (c := factor_of(noise, moved)) > 0:
        yield KnownSlip(f"{second} is scaled by {c:.3g}", True), moved + c * noise
    for name, term, others in [(first, moved, noise), ("all of it", moved + noise, 0 * noise)]:
        if (c := factor_of(term, others)) > 0:
            fading = f", which is a fading factor of {c**0.5:.3g}" * (c > 1)
            yield KnownSlip(f"{name} is scaled by {c:.3g}{fading}", True), c * term + others


def _nearest_short_form(prior: SquareRoot, J: Array, new_P: Array) -> Array:
    """For any gain, and whether or not it is made symmetric, that form leaves alone all that H does not see."""
    unseen = scipy.linalg.null_space(J)
    change = unseen.T.dot(prior.whiten(prior.whiten(new_P).T)).dot(unseen) - identity(unseen.shape[1])
    columns = prior.S.dot(unseen)
    nearest: Array = new_P - columns.dot(change.T).dot(columns.T)
    return nearest


def _of_a_predict(F: Array, P: Array, Q: Array) -> Iterator[tuple[KnownSlip, Array]]:
    yield KnownSlip("F is transposed, as in F.T @ P @ F"), F.T @ P @ F + Q
    yield KnownSlip("the second F is not transposed"), F @ P @ F + Q
    yield KnownSlip("* is written for @"), F * P * F.T + Q
    yield KnownSlip("P is not moved by F at all"), P + Q
    yield KnownSlip("P is left as it was"), P
    yield KnownSlip("Q is added before F is applied"), F @ (P + Q) @ F.T
    yield KnownSlip("Q is squared"), F @ P @ F.T + Q * Q


def _of_an_update(H: Array, P: Array, R: Array, K: Array) -> Iterator[tuple[KnownSlip, Array]]:
    A = identity(len(P)) - K @ H
    optimal = "with a gain that is not the optimal one. Use Joseph's form"
    yield KnownSlip(f"it is taken as (I − K H) P {optimal}"), A @ P
    yield KnownSlip(f"it is taken as (I − K H) P and made symmetric, {optimal}"), (A @ P + P @ A.T) / 2
    yield KnownSlip(f"it is taken as P − K S Kᵀ {optimal}"), P - K @ (H @ P @ H.T + R) @ K.T
    yield KnownSlip("P is left as it was"), P
    yield KnownSlip("the sign of K H is wrong"), P + K @ H @ P
    yield KnownSlip("* is written for @"), A * P
    yield KnownSlip("I − K H is transposed"), A.T @ P @ A + K @ R @ K.T
    yield KnownSlip("the second I − K H is not transposed"), A @ P @ A + K @ R @ K.T
    yield KnownSlip("it is taken as P − K R Kᵀ, with R in place of S"), P - K @ R @ K.T
