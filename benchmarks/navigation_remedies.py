"""The navigation examples' filters with a remedy applied. filterpy has no filter on a manifold, and none that grows."""

import numpy as np
from navigation import inertial, mapping, slam

PASSES, UNDERWEIGHTING, NOISE_SHARE = 6, 0.2, 0.05


def linearised(g, x, P, plus, minus, unscented):
    """The mean of g less g(x), its slope, and the covariance that the slope leaves out."""
    S, n, spread = np.linalg.cholesky(P), len(P), 3**0.5 if unscented else 1e-4
    centre = g(x)
    ahead, behind = (np.array([minus(g(plus(x, sign * spread * s)), centre) for s in S.T]) for sign in (1, -1))
    slope = np.linalg.solve(S.T, (ahead - behind) / (2 * spread)).T
    bends = (ahead + behind) / spread**2 if unscented else np.zeros((n, len(slope)))
    return bends.sum(axis=0) / 2, slope, bends.T @ bends / 2


def predicted(remedy, fx, x, P, Q, plus=np.add, minus=np.subtract):
    shift, F, left = linearised(fx, x, P, plus, minus, remedy == "a UKF")
    extra = NOISE_SHARE**2 * np.diag(P.diagonal()) * (remedy == "more Q")
    return plus(fx(x), shift), F @ P @ F.T + left + Q + extra


def updated(remedy, hx, x, P, R, z, plus=np.add):
    move = np.zeros(len(P))
    for _ in range(PASSES if remedy == "iterating" else 1):
        at = plus(x, move)
        shift, H, left = linearised(hx, at, P, plus, np.subtract, remedy == "a UKF")
        noise = R + left + UNDERWEIGHTING * H @ P @ H.T * (remedy == "underweighting")
        K = np.linalg.solve(H @ P @ H.T + noise, H @ P).T
        move = K @ (z - hx(at) - shift + H @ move)
    A = np.eye(len(P)) - K @ H
    return plus(x, move), A @ P @ A.T + K @ noise @ K.T


class Follower:
    """It stands in for the inertial example's monitor, and filters the same data in its own way."""

    def __init__(self, remedy):
        self.remedy, self.estimate, self.examples_x = remedy, None, None

    def predict(self, fx, x, P, Q, F, time):
        self.estimate = predicted(self.remedy, fx, *(self.estimate or (x, P)), Q, inertial.plus, inertial.minus)

    def update(self, hx, x, P, R, H, K, z, time):
        self.estimate = updated(self.remedy, hx, *self.estimate, R, z, inertial.plus)
        self.examples_x = inertial.plus(x, K @ (z - hx(x)))


class Mapper(slam.Slam):
    def __init__(self, remedy):
        super().__init__()
        self.remedy = remedy

    def predict(self, move, covariance):
        # The noise is the same forwards and sideways, so it needs no turning.
        Q = np.pad(covariance, (0, len(self.x) - 3))
        self.x, self.P = predicted(self.remedy, lambda x: slam.drive(x, move), self.x, self.P, Q)

    def update(self, k, z, R):
        self.x, self.P = updated(self.remedy, lambda x: slam.sighting(x, k), self.x, self.P, R, z)


def navigate(case, remedy, seed):
    """The last error and P."""
    if case.run.func is mapping:
        return case.run(None, seed=seed, ekf=Mapper(remedy))
    follower = Follower(remedy)
    error = case.run(follower, seed=seed)[0]
    return inertial.minus(inertial.plus(follower.examples_x, error), follower.estimate[0]), follower.estimate[1]
