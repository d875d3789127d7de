"""A cart on a rail, with a position and a speed, for tests in which the world differs from the filter's model."""

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.stats import chi2

from fidcheck import watch

SPEED = np.array([[0.0, 1.0]])


def kinematics(dt=0.1, density=0.1):
    """F, and the Q of a white acceleration."""
    return np.eye(2) + dt * np.eye(2, k=1), density * dt * np.array([[dt * dt / 3, dt / 2], [dt / 2, 1]])


def cart(dt=0.1, density=0.1, sigma=1.0, first=(1.0, 1.0)):
    kf = KalmanFilter(2, 1)
    kf.x, kf.P, kf.H, kf.R = np.array([0.0, 1.0]), np.diag(first), np.eye(1, 2), sigma**2 * np.eye(1)
    kf.F, kf.Q = kinematics(dt, density)
    return kf


def roll(kf, rng, steps, Q=None):
    """The truth after each predict, (steps, 2)."""
    truths = [rng.multivariate_normal(kf.x, kf.P)]
    for noise in rng.multivariate_normal([0, 0], kf.Q if Q is None else Q, steps):
        truths.append(kf.F @ truths[-1] + noise)
    return np.array(truths[1:])


def follow(kf, truths, rng, sigma=None, after=lambda truth: None):
    for truth in truths:
        kf.predict()
        kf.update(rng.normal(truth[0], sigma or kf.R[0, 0] ** 0.5))
        after(truth)


def watched(run, seed=1, **options):
    """``run(rng, start)`` calls ``start`` with its filter, and yields the truth after each cycle."""
    monitors = []
    for _ in run(np.random.default_rng(seed), lambda kf: monitors.append(watch(kf, on_alert=None, **options))):
        pass
    return monitors[0]


def truly_outside(run, runs=12):
    """By Monte Carlo: the share of the later half with the truth outside the filter's 99% ellipsoid."""
    shares = []
    for seed in range(100, 100 + runs):
        filters = []
        errors = [(truth - filters[0].x, filters[0].P) for truth in run(np.random.default_rng(seed), filters.append)]
        shares += [e @ np.linalg.solve(P, e) > chi2.ppf(0.99, len(e)) for e, P in errors[len(errors) // 2 :]]
    return np.mean(shares)
