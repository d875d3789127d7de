"""Learn h, H, R and K from an update.

The new x is affine in z, which gives K, and h(x) is the z that would leave x as it is. With the gains K₁ at P and K₂ at
αP, ``H K₁ = (α (K₁⁺ K₂)⁻¹ − I) / (α − 1)``, ``S = H K₁ (K₁ᵀ P⁻¹ K₁)⁻¹``, ``H = S K₁ᵀ P⁻¹`` and ``R = (I − H K₁) S``.
So H and R come from the gains alone, and the update's new P is still there to be audited.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from .._audit.slips import joseph_columns
from .._math.arrays import Array, norm
from .._math.lapack import cholesky, eigenvalues, identity
from .._probing.errors import Uncheckable
from .._probing.space import irregular, whole_turns
from .._roads.step import Slip
from .replay import SMALL, Scene, without_dust

# z is moved by so many of its σ from the real reading, where a gate may be near, and from the expected one. Before its
# σ is known, it is moved by this share of itself.
_NEAR, _FAR, _FIRST = 0.125, 0.5, 1e-5
# In σ: a move that is none, and a step of the search for h that leaves no more to find. It takes so many at most.
_NONE, _SETTLED, _MOST_STEPS = 1e-7, 1e-3, 5
# A gain shows a direction of z if it is this share of the largest. Two matrices are the same within this share.
_SHOWN, _SAME = 1e-6, 1e-3
# The slope of h is looked at in the first steps, and then this often.
_FIRST_STEPS, _LOOK_EVERY = 2, 64
_SLIPS = {
    -1.0: Slip(
        "innovation",
        "x is corrected away from the measurement. The sign of K ν, of ν = z − h(x), or of all of H is wrong",
    ),
    0.5: Slip(
        "innovation",
        "x is corrected twice as far as it should be. Either K ν is added twice, or H is half the slope of h",
    ),
}


@dataclass(slots=True)
class Memory:
    """What an update has shown so far."""

    # Of each component of z, and the factor on P that gives the second gain.
    sigma: Array | None = None
    factor: float = 4.0
    sigma_point: bool = False
    # H over the slope of h, if it is a multiple: infinite where the update does not evaluate h.
    ratio: float = 1.0
    steps: int = 0


class Gain(NamedTuple):
    """At a ``factor`` on P: the gain on the ``shown`` components of z, the z that moves nothing, and the new P."""

    factor: float
    K: Array
    shown: list[int]
    z: Array
    new_P: Array
    # (shown, n): from a move of x back to the innovation.
    back: Array
    # The gain on all of z.
    whole: Array


class Sensing(NamedTuple):
    gain: Gain
    # The gain with which h is found: that of an EKF.
    linear: Gain
    H: Array
    R: Array
    # One over the variance of each component.
    weights: Array
    sigma_point: bool
    # Whether the filter has used this H, as far as can be told.
    claimed: bool = True
    # Whether its gain is Kalman's for this H and R.
    kalmans: bool = True
    slip: Slip | None = None


def learn_sensing(scene: Scene, memory: Memory) -> Sensing:
    z = scene.replay.real.z
    assert z is not None
    if memory.sigma is None or memory.sigma.shape != z.shape:
        memory.sigma = _FIRST * np.where(z == 0, np.abs(z).max() or 1.0, np.abs(z))
        _remember(memory, _from_gains(scene, memory))
    sensing = _from_gains(scene, memory)
    _remember(memory, sensing)
    memory.steps += 1
    explained = sensing.sigma_point or _explains_P(scene, sensing.gain, sensing.H, sensing.R)
    if not explained:
        sensing = _with_another_gain(scene, sensing)
    elif memory.steps <= _FIRST_STEPS or memory.steps % _LOOK_EVERY == 0:
        memory.ratio = _ratio(scene, sensing)
    if cholesky(sensing.R) is None:
        raise Uncheckable("its gain is not one that any H and R would give. Pass hx= and R=")
    return sensing._replace(
        slip=next((slip for ratio, slip in _SLIPS.items() if abs(memory.ratio - ratio) < 0.01), None)
    )


def expected_at(scene: Scene, sensing: Sensing, x: Array) -> Array:
    """``h(x)``, in the components that the gain shows."""
    gain, minus = sensing.linear, scene.minus
    z, shown = gain.z.copy(), slice(None) if len(gain.shown) == len(gain.z) else gain.shown
    z[shown] += sensing.H.dot(minus(x, scene.replay.real.x))
    for tries in range(_MOST_STEPS):
        new_x, new_P = scene.replay(x, gain.factor, z)
        if gain.factor == 1 and new_P.tobytes() == scene.replay.real.P.tobytes():
            raise Uncheckable("a gate turns the search for h away")
        step = gain.back.dot(minus(new_x, x))
        if (step * step).dot(sensing.weights) < _SETTLED**2:
            expected: Array = z[shown] - step
            return expected
        if tries:
            # The gain here is not the one at the filter's x, as where h bends much.
            steps = np.zeros(len(z))
            steps[shown] = _NEAR / np.sqrt(sensing.weights)
            gain = _gain(scene, gain.factor, z, steps, (new_x, new_P), gain.shown, x) or gain
            step = gain.back.dot(minus(new_x, x))
        z[shown] -= step
    raise Uncheckable("the search for h does not settle")


def real_gain(scene: Scene, sigma: Array) -> Gain:
    """From the real reading, and again from the expected one if the move is not affine, as when it is clipped."""
    x, _, z, new_x, new_P = scene.replay.real
    assert z is not None
    base = (new_x, new_P) if scene.exact else scene.replay(x)
    for _ in range(_MOST_STEPS):
        found = _gain(scene, 1.0, z, _NEAR * sigma, base)
        if found is None:
            raise Uncheckable("its x does not move with z here, as when the innovation is clipped")
        gain = found
        z, base = gain.z, scene.replay(x, 1.0, gain.z)
        if norm(scene.root.whiten_vector(scene.minus(base[0], x))) < _SETTLED**2 + scene.rounding:
            break
    return gain._replace(new_P=base[1])


def _gain(
    scene: Scene,
    factor: float,
    z: Array,
    steps: Array,
    base: tuple[Array, Array] | None = None,
    shown: list[int] | None = None,
    at: Array | None = None,
) -> Gain | None:
    x, P = scene.replay.real.x if at is None else at, scene.replay.real.P
    new_x, new_P = base or scene.replay(x, factor, z)
    columns = []
    for k in range(len(z)) if shown is None else shown:
        for sign in (1.0, -1.0):
            moved, spread = scene.replay(x, factor, z + sign * steps[k] * identity(len(z))[k])
            column = sign * scene.minus(moved, new_x)
            # A gate, or the wrap of an angle, may lie on one side.
            if spread.tobytes() != (factor * P).tobytes() and norm(scene.root.whiten_vector(column)) < _FAR * 8:
                break
        columns.append(column)
    moves = np.transpose(columns)
    whole = moves / (steps if shown is None else steps[shown])
    white = scene.root.whiten(moves)
    if shown is None:
        shown = _shown(white)
        moves, white = moves[:, shown], white[:, shown]
    if not shown:
        return None
    back = steps[shown, None] * scene.root.weights(np.linalg.solve(white.T.dot(white), white.T).T).T
    expected = z.copy()
    expected[shown] -= back.dot(scene.minus(new_x, x))
    return Gain(factor, moves / steps[shown], shown, expected, new_P, back, whole)


def _shown(white: Array) -> list[int]:
    """As many components of z as the gain has directions."""
    square = white.T.dot(white)
    if square.diagonal().all() and eigenvalues(square)[0] > _SHOWN**2 * square.trace():
        return list(range(white.shape[1]))
    upper, order = qr(white, mode="r", pivoting=True)
    pivots = np.abs(upper.diagonal())
    return sorted(order[: len(pivots)][pivots > _SHOWN * pivots.max(initial=0.0)].tolist())


def _from_gains(scene: Scene, memory: Memory) -> Sensing:
    assert memory.sigma is not None
    gain, steps = real_gain(scene, memory.sigma), _FAR * memory.sigma

    def at(factor: float) -> Gain:
        found = _gain(scene, factor, gain.z, steps, shown=gain.shown)
        assert found is not None
        return found

    first, second = gain, None
    if not memory.sigma_point:
        second = at(memory.factor)
        shift = scene.root.whiten_vector(gain.K.dot((second.z - gain.z)[gain.shown]))
        memory.sigma_point = scene.replay.parts.points is not None or norm(shift) > 10 * _NONE + 16 * scene.rounding
    if memory.sigma_point or second is None:
        first, second = at(SMALL), at(16 * SMALL)
    alpha, m = second.factor / first.factor, len(gain.shown)
    HK = (alpha * np.linalg.solve(first.back.dot(second.K), identity(m)) - identity(m)) / (alpha - 1)
    white = scene.root.whiten(first.K)
    if scene.replay.parts.points is None:
        S = np.linalg.solve(white.T.dot(white) / first.factor, HK.T).T
    else:
        # Points that a predict has left lack its Q, so P is not their covariance.
        S = first.back.dot(first.factor * scene.replay.real.P - first.new_P).dot(first.back.T)
    H, R = scene.root.weights(white.dot(S.T)).T / first.factor, (identity(m) - HK).dot(S)
    sigma = np.sqrt(np.abs(S.diagonal()))
    H, R = (
        without_dust(H, 10 * sigma[:, None] / scene.root.scale),
        without_dust((R + R.T) / 2, 10 * np.sqrt(np.abs(R.diagonal() * R.diagonal()[:, None]))),
    )
    return Sensing(
        gain,
        first,
        H,
        R,
        1 / np.abs(R.diagonal()),
        memory.sigma_point,
        claimed=m == len(gain.z) and not memory.sigma_point,
    )


def _remember(memory: Memory, sensing: Sensing) -> None:
    """The second gain tells most where the measurement and the prior weigh about the same."""
    assert memory.sigma is not None
    shown, variance = sensing.gain.shown, sensing.R.diagonal()
    if not (variance > 0).all():
        return
    memory.sigma[shown] = np.sqrt(variance)
    taken = min(max(float(np.vdot(sensing.H, sensing.gain.K.T)) / len(shown), 1e-6), 1 - 1e-6)
    even = round(math.log2((1 - taken) / taken))
    memory.factor = 2.0 ** (even if abs(even) > 1 else 2.0)


def _explains_P(scene: Scene, gain: Gain, H: Array, R: Array) -> bool:
    if (N := cholesky(R)) is None:
        return False
    columns = np.concatenate(joseph_columns(scene.root.S, H.dot(scene.root.S), N, gain.K), axis=1)
    right = columns.dot(columns.T)
    sigma = np.sqrt(right.diagonal())
    return bool((np.abs(gain.new_P - right) <= _resolution(scene) * np.outer(sigma, sigma)).all())


def _resolution(scene: Scene) -> float:
    return min(10 * _SAME**2 + scene.rounding, 0.1 * _SAME) if scene.exact else 0.1 * _SAME


def _slope(scene: Scene, sensing: Sensing, steps: Array) -> Array:
    """Of h, along each column."""
    x = scene.replay.real.x
    ends = [[expected_at(scene, sensing, scene.plus(x, sign * 0.01 * step)) for sign in (1, -1)] for step in steps.T]
    differences = np.transpose([a - b for a, b in ends])
    slope: Array = (
        differences - whole_turns(differences) * (np.abs(differences - whole_turns(differences)) < 0.1)
    ) / 0.02
    return slope


def _ratio(scene: Scene, sensing: Sensing) -> float:
    sigma = np.sqrt(np.abs(sensing.R.diagonal()))[:, None]
    weights = irregular(2 * scene.root.rank).reshape(-1, 2)
    slope, claimed = (
        _slope(scene, sensing, scene.root.S.dot(weights)) / sigma,
        sensing.H.dot(scene.root.S).dot(weights) / sigma,
    )
    if norm(slope) < _SAME * norm(claimed):
        return np.inf
    ratio = float(np.vdot(claimed, slope) / np.vdot(slope, slope))
    return ratio if norm(claimed - ratio * slope) < 10 * _SAME * norm(claimed) else 1.0


def _with_another_gain(scene: Scene, sensing: Sensing) -> Sensing:
    """A gain may be underweighted, or leave some states out. Joseph's form then has the true H and R."""
    S, gain = scene.root.S, sensing.gain
    J = _slope(scene, sensing, S)
    H, A = scene.root.weights(J.T).T, S - gain.K.dot(J)
    R = gain.back.dot(gain.new_P - A.dot(A.T)).dot(gain.back.T)
    is_kalmans = norm(gain.K.dot(J - sensing.H.dot(S)) / scene.root.scale[:, None]) < _resolution(scene)
    if is_kalmans or not _explains_P(scene, gain, H, R := (R + R.T) / 2):
        return sensing
    return sensing._replace(H=H, R=R, claimed=False, kalmans=False)
