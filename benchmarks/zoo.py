"""Filters that are sound in themselves, and worlds that differ from their models.

`fly` runs one filter in one world. A remedy is a `Tuning`: what a user would change after reading a finding.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pykalman
from cases import jacobian, white_acceleration
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from navigation import inertial
from scipy.linalg import block_diag
from scipy.stats import chi2

import fidcheck


class Sensor(NamedTuple):
    h: Callable
    sigma: tuple
    every: int
    # For the Jacobian on a manifold.
    H: np.ndarray | None = None


class System(NamedTuple):
    name: str
    framework: str
    f: Callable  # f(x, step)
    x: np.ndarray
    sigma: np.ndarray
    Q: np.ndarray
    sensors: list
    steps: int
    # The state that an input drives, if any.
    driven: int | None = None
    plus: Callable = np.add
    minus: Callable = np.subtract
    F: Callable | None = None


@dataclass(frozen=True)
class World:
    """The sensor's terms are those of the first sensor, and its bias and scale are in z[0]. Zero or one is none."""

    Q: float = 1.0
    R: float = 1.0
    colour: float = 0.0  # the time constant, in the sensor's intervals, of an error that makes up all of R
    bias: float = 0.0  # in σ
    scale: float = 0.0
    delay: int = 0
    input: float = 0.0
    repeat: int = 1

    @property
    def kinds(self):
        return [name for name, value in vars(self).items() if value != getattr(World, name)]


@dataclass
class Tuning:
    """By sensor, by state, or by both a sensor and a component."""

    Q: np.ndarray
    R: dict = field(default_factory=dict)
    bias: dict = field(default_factory=dict)
    scale: dict = field(default_factory=dict)
    delay: dict = field(default_factory=dict)
    input: dict = field(default_factory=dict)
    drift: dict = field(default_factory=dict)
    # The σ of a Gauss–Markov state in each component, its time constant, and the σ that is left in R.
    colour: dict = field(default_factory=dict)
    once: set = field(default_factory=set)


class Flight(NamedTuple):
    # The share of the later half with the truth outside the 99% ellipsoid.
    outside: float
    monitor: fidcheck.Monitor | None


def cart(x, k):
    return x @ np.array([[1, 0.1], [0, 1]]).T + np.array([0.005, 0.1]) * np.sin(k / 20)


def coast(x, k):
    return x @ (np.eye(4) + np.eye(4, k=2)).T


def swing(x, k):
    rate = x[..., 1] - 0.05 * np.sin(x[..., 0]) + 0.002 * np.cos(k / 25)
    return np.stack([x[..., 0] + 0.05 * rate, rate], axis=-1)


def drive(x, k):
    east, north, heading = x.T
    return np.array([east + 0.2 * np.cos(heading), north + 0.2 * np.sin(heading), heading + 0.03 * np.sin(k / 40)]).T


def spring(x, k):
    return x @ np.array([[0.995, 0.1, 0], [-0.1, 0.995, 0.1], [0, 0, 0.98]]).T


def strapdown(x, k):
    return inertial.strapdown(x, *_inputs(k), 0.1)


def _inputs(k):
    return np.array([np.cos(0.03 * k), np.sin(0.05 * k), 9.81]), np.array([0, 0, 0.2 * np.sin(0.02 * k) + 0.1])


def ranges(x):
    return np.sqrt(((x[..., None, :2] - np.array([[0, 60], [70, -40], [-40, -30]])) ** 2).sum(axis=-1))


def part(*indices):
    return lambda x: x[..., list(indices)]


def named(name, function):
    def h(x):
        return function(x)

    # Each has its own code, as sensors that a user writes would.
    h.__code__, h.__name__ = h.__code__.replace(co_filename=f"<{name}>"), name
    return h


SYSTEMS = [
    System(
        "cart",
        "KalmanFilter",
        cart,
        np.array([0.0, 1.0]),
        np.array([0.3, 0.3]),
        white_acceleration(0.05, 0.1)[::2, ::2],
        [Sensor(part(0), (0.2,), 2), Sensor(part(1), (0.1,), 1)],
        500,
        driven=1,
    ),
    System(
        "ship",
        "KalmanFilter",
        coast,
        np.array([0.0, 0.0, 3.0, 1.0]),
        np.array([3, 3, 0.5, 0.5]),
        white_acceleration(0.003),
        [Sensor(part(0, 1), (3.0, 3.0), 1)],
        400,
    ),
    System(
        "robot",
        "EKF",
        drive,
        np.zeros(3),
        np.array([0.1, 0.1, 0.02]),
        np.diag([0.02, 0.02, 0.002]) ** 2,
        [Sensor(named("ranges", ranges), (0.3, 0.3, 0.3), 2), Sensor(named("compass", part(2)), (0.03,), 5)],
        500,
        driven=2,
    ),
    System(
        "pendulum",
        "UKF",
        swing,
        np.array([0.8, 0.0]),
        np.array([0.03, 0.03]),
        np.diag([1e-3, 3e-3]) ** 2,
        [Sensor(named("camera", lambda x: np.sin(x[..., :1])), (0.02,), 1), Sensor(named("gyro", part(1)), (0.03,), 2)],
        400,
    ),
    System(
        "spring",
        "pykalman",
        spring,
        np.array([3.0, 0.0, 0.0]),
        np.array([0.3, 0.3, 0.1]),
        np.diag([0.01, 0.02, 0.02]) ** 2,
        [Sensor(part(0, 1), (0.2, 0.2), 1)],
        400,
    ),
    System(
        "inertial",
        "generic",
        strapdown,
        np.array([0, 0, 0, 5, 0, 0, 1, *np.zeros(9)]),
        np.array([1, 1, 1, 0.3, 0.3, 0.3, 0.01, 0.01, 0.02, 0.03, 0.03, 0.03, 1e-3, 1e-3, 1e-3]),
        np.diag(0.1 * inertial.NOISE),
        [
            Sensor(named("gps", part(0, 1, 2)), (0.5,) * 3, 3, np.eye(3, 15)),
            Sensor(named("doppler", part(3, 4, 5)), (0.1,) * 3, 6, np.eye(3, 15, 3)),
        ],
        600,
        None,
        inertial.plus,
        inertial.minus,
        lambda x, k: inertial.transition(x, *_inputs(k), 0.1),
    ),
]


def simulate(system, world, seed):
    """The truth after each step, and for each step a list of sensors' indices with their readings."""
    rng, (first, *_) = np.random.default_rng(seed), system.sensors
    root, gains = np.linalg.cholesky(world.Q * system.Q), {system.driven: 1 + world.input} if world.input else {}
    truths, readings = [system.plus(system.x, rng.normal(0, system.sigma))], []
    slow, decay = rng.normal(size=len(first.sigma)), np.exp(-1 / world.colour) if world.colour else 0.0
    for k in range(system.steps):
        truths.append(system.plus(moved(system, truths[-1], k, gains), root @ rng.normal(size=len(root))))
        now = []
        for j, sensor in enumerate(system.sensors):
            if (k + 1) % sensor.every:
                continue
            if j:
                z = rng.normal(sensor.h(truths[-1]), sensor.sigma)
            elif ((k + 1) // sensor.every - 1) % world.repeat == 0:
                slow = decay * slow + np.sqrt(1 - decay**2) * rng.normal(size=len(slow))
                held = sensor.h(truths[max(k + 1 - world.delay, 0)]) + np.sqrt(world.R) * slow * sensor.sigma
                held[0] += world.scale * sensor.h(truths[-1])[0] + world.bias * sensor.sigma[0]
            now.append((j, z if j else held))
        readings.append(now)
    return truths[1:], readings


def moved(system, x, k, gains, drifts=None):
    """The model's step, with the change of some states multiplied, and others drifting."""
    after = system.f(x, k)
    if not gains and not drifts:
        return after
    change = system.minus(after, x)
    extra = [(gains.get(j, 1) - 1) * change[j] + (drifts or {}).get(j, 0.0) for j in range(len(change))]
    return system.plus(after, np.array(extra))


def fly(system, world, seed, watched=False, with_truth=False):
    truths, readings = simulate(system, world, seed)
    if not watched:
        return fly_tuned(system, Tuning(system.Q), truths, readings)
    flight = {"KalmanFilter": _filterpy, "EKF": _filterpy, "UKF": _filterpy, "pykalman": _pykalman, "generic": _generic}
    estimates, monitor = flight[system.framework](system, readings, truths if with_truth else None)
    return Flight(_outside(system, truths, estimates), monitor)


def _outside(system, truths, estimates):
    later = slice(len(truths) // 2, None)
    errors = [(system.minus(truth, x), P) for truth, (x, P) in zip(truths[later], estimates[later], strict=True)]
    return float(np.mean([e @ np.linalg.solve(P, e) for e, P in errors] > chi2.ppf(0.99, len(system.Q))))


def _filterpy(system, readings, truths):
    n, step, estimates = len(system.x), 0, []

    def fx(x, *_):
        return system.f(x, step)

    class Extended(ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.F, self.x = jacobian(fx, self.x), fx(self.x)

    if system.framework == "UKF":
        kf = UnscentedKalmanFilter(n, 1, 1.0, None, fx, MerweScaledSigmaPoints(n, 1.0, 2.0, 3 - n))
    else:
        kf = (Extended if system.framework == "EKF" else KalmanFilter)(n, 1)
    kf.x, kf.P, kf.Q, kf.F, kf.B = system.x, np.diag(system.sigma**2), system.Q, jacobian(fx, system.x), np.eye(n)
    monitor = fidcheck.watch(kf, fx=fx if system.framework == "EKF" else None, on_alert=None)
    for step, now in enumerate(readings):
        kf.predict(fx(np.zeros(n))) if system.framework == "KalmanFilter" else kf.predict()
        for j, z in now:
            h, R = system.sensors[j].h, np.diag(np.square(system.sensors[j].sigma))
            if system.framework == "UKF":
                kf.sigmas_f = kf.points_fn.sigma_points(kf.x, kf.P)
                kf.update(z, R, hx=h)
            elif system.framework == "EKF":
                kf.update(z, lambda x, h=h: jacobian(h, x), h, R)
            else:
                kf.dim_z = len(z)
                kf.update(z, R, jacobian(h, kf.x))
        estimates.append((kf.x, kf.P))
        if truths:
            monitor.truth(truths[step])
    monitor.detach()
    return estimates, monitor


def _pykalman(system, readings, truths):
    (sensor,) = system.sensors
    F, R = jacobian(system.f, system.x, 0), np.diag(np.square(sensor.sigma))
    x, P, estimates = system.x, np.diag(system.sigma**2), []
    kf = pykalman.KalmanFilter(F, jacobian(sensor.h, x), system.Q, R, None, None, F @ x, F @ P @ F.T + system.Q)
    with fidcheck.watch(kf, on_alert=None) as monitor:
        if not truths:
            return list(zip(*kf.filter([now[0][1] for now in readings]), strict=True)), monitor
        for ((_, z),), truth in zip(readings, truths, strict=True):
            x, P = kf.filter_update(x, P, z)
            estimates.append((x, P))
            monitor.truth(truth)
    return estimates, monitor


def _generic(system, readings, truths):
    monitor = inertial.watched()
    x, P, estimates = system.x, np.diag(system.sigma**2), []
    for k, now in enumerate(readings):
        F = system.F(x, k)
        monitor.predict(lambda x, k=k: system.f(x, k), x, P, system.Q, F)
        x, P = system.f(x, k), F @ P @ F.T + system.Q
        for j, z in now:
            h, sigma, _, H = system.sensors[j]
            R = np.diag(np.square(sigma))
            K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
            monitor.update(h, x, P, R, H, K, z=z)
            A = np.eye(len(P)) - K @ H
            x, P = system.plus(x, K @ (z - h(x))), A @ P @ A.T + K @ R @ K.T
        estimates.append((x, P))
        if truths:
            monitor.truth(truths[k])
    return estimates, monitor


def fly_tuned(system, tuning, truths, readings):
    """A plain EKF, unwatched, with a state for each component of a coloured error."""
    n, coloured = len(system.Q), [(j, c) for j, (sigma, _, _) in tuning.colour.items() for c in range(len(sigma))]
    variance = np.array([tuning.colour[j][0][c] ** 2 for j, c in coloured])
    decay = np.array([np.exp(-1 / tuning.colour[j][1]) for j, _ in coloured])
    x, slow, P = system.x, np.zeros(len(coloured)), np.diag(np.r_[system.sigma**2, variance])
    estimates, last = [], {}
    for k, now in enumerate(_restamped(readings, tuning)):
        F = system.F(x, k) if system.F else jacobian(system.f, x, k)
        F = F + np.array([[tuning.input.get(j, 1) - 1] for j in range(n)]) * (F - np.eye(n))
        F, x, slow = block_diag(F, np.diag(decay)), moved(system, x, k, tuning.input, tuning.drift), decay * slow
        P = F @ P @ F.T + block_diag(tuning.Q, np.diag(variance * (1 - decay**2)))
        for j, z, early in now:
            if j in tuning.once and np.array_equal(z, last.get(j)):
                continue
            last[j], (h, sigma, _, H) = z, system.sensors[j]
            z = np.array([(z[c] - tuning.bias.get((j, c), 0)) / tuning.scale.get((j, c), 1) for c in range(len(z))])
            # What is left of the new stamp, between two steps, is bridged by the model.
            at = system.plus(x, -early * system.minus(system.f(x, k), x))
            reads = np.array([[each == (j, c) for each in coloured] for c in range(len(z))], float)
            H = np.hstack([jacobian(h, at) if H is None else H, reads])
            sigma = tuning.colour[j][2] if j in tuning.colour else sigma
            R = np.diag([sigma[c] ** 2 * tuning.R.get((j, c), 1) for c in range(len(z))])
            K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
            move, A = K @ (z - h(at) - reads @ slow), np.eye(len(P)) - K @ H
            x, slow, P = system.plus(x, move[:n]), slow + move[n:], A @ P @ A.T + K @ R @ K.T
        estimates.append((x, P[:n, :n]))
    return Flight(_outside(system, truths, estimates), None)


def _restamped(readings, tuning):
    """Each reading at the step nearest to its corrected time, with how much earlier than that step it is."""
    moved = [[] for _ in readings]
    for k, now in enumerate(readings):
        for j, z in now:
            delay = tuning.delay.get(j, 0.0)
            if 0 <= k - round(delay) < len(moved):
                moved[k - round(delay)].append((j, z, delay - round(delay)))
    return moved
