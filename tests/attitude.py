"""Error-state filters in each convention, and the worlds that they run in."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

DT, GRAVITY = 0.1, np.array([0, 0, -9.81])
STARS = np.array([[0, 0, 1.0], [1, 0, 0]])


def cross(v):
    return np.cross(np.eye(3), v)


class Style(NamedTuple):
    """How a rotation is stored, and how its error is defined."""

    stored: str = "wxyz"
    world: bool = False
    scale: float = 1.0

    def pack(self, turn):
        if self.stored in ("matrix", "scipy"):
            return turn.as_matrix() if self.stored == "matrix" else turn
        return np.roll(turn.as_quat(), self.stored == "wxyz")

    def unpack(self, q):
        if self.stored in ("matrix", "scipy"):
            return Rotation.from_matrix(np.reshape(q, (3, 3))) if self.stored == "matrix" else q
        return Rotation.from_quat(np.roll(q, -(self.stored == "wxyz")))

    def plus(self, q, d):
        turn, old = Rotation.from_rotvec(self.scale * d), self.unpack(q)
        return self.pack(turn * old if self.world else old * turn)

    def minus(self, a, b):
        a, b = self.unpack(a), self.unpack(b).inv()
        return (a * b if self.world else b * a).as_rotvec() / self.scale

    def to_body(self, q):
        """From the error to the turn in the body's frame."""
        return self.scale * (self.unpack(q).as_matrix().T if self.world else np.eye(3))


class Inertial:
    """Position, velocity, attitude and a gyro's bias, with position fixes. ``planted`` flips a block of F."""

    def __init__(self, style, planted=None, start=(0.3, -0.5, 1.0), resets=False):
        self.style, self.planted, self.resets = style, planted, resets
        self.p, self.v, self.bias = np.zeros(3), np.zeros(3), np.zeros(3)
        self.q = style.pack(Rotation.from_rotvec(start))
        self.P = np.diag([0.3] * 3 + [0.1] * 3 + [0.01, 0.02, 0.015] + [2e-3] * 3) ** 2
        self.Q, self.R = np.diag(np.repeat([1e-4, 3e-3, 3e-4, 1e-5], 3) ** 2), 0.2**2 * np.eye(3)

    def moved(self, p, v, q, bias, force, rate):
        turn = self.style.unpack(q)
        new = self.style.pack(turn * Rotation.from_rotvec(DT * (rate - bias)))
        return p + DT * v, v + DT * (turn.apply(force) + GRAVITY), new, bias

    def jacobian(self, force, rate):
        angle, F = DT * (rate - self.bias), np.eye(12)
        old, new = (self.style.to_body(q) for q in (self.q, self.moved(*self.parts(), force, rate)[2]))
        F[:3, 3:6], F[3:6, 6:9] = DT * np.eye(3), -DT * self.style.unpack(self.q).as_matrix() @ cross(force) @ old
        F[6:9, 6:9] = np.linalg.solve(new, Rotation.from_rotvec(-angle).as_matrix() @ old)
        F[6:9, 9:] = -DT * np.linalg.solve(new, np.eye(3) - cross(angle) / 2 + cross(angle) @ cross(angle) / 6)
        if self.planted:
            F[self.planted] *= -1
        return F

    def parts(self):
        return self.p, self.v, self.q, self.bias

    def added(self, p, v, q, bias, d):
        return p + d[:3], v + d[3:6], self.style.plus(q, d[6:9]), bias + d[9:]

    def predict(self, force, rate):
        F = self.jacobian(force, rate)
        self.p, self.v, self.q, self.bias = self.moved(*self.parts(), force, rate)
        self.P = F @ self.P @ F.T + self.Q

    def update(self, z):
        K = np.linalg.solve(self.P[:3, :3] + self.R, self.P[:3]).T
        d, G = K @ (z - self.p), np.eye(12)
        self.p, self.v, self.q, self.bias = self.added(*self.parts(), d)
        G[6:9, 6:9] += self.resets * (self.style.world - 0.5) * self.style.scale * cross(d[6:9])
        self.P = G @ (self.P - K @ self.P[:3]) @ G.T


class Packed:
    """The same, with one vector for its state."""

    def __init__(self, *args, **kwargs):
        self.make = lambda: Inertial(*args, **kwargs)
        self.x, self.P = flat(self.make().parts()), self.make().P

    def opened(self):
        inner = self.make()
        (inner.p, inner.v, inner.q, inner.bias), inner.P = parts_of(self.x), self.P
        return inner

    def predict(self, force, rate):
        (inner := self.opened()).predict(force, rate)
        self.x, self.P = flat(inner.parts()), inner.P

    def update(self, z):
        (inner := self.opened()).update(z)
        self.x, self.P = flat(inner.parts()), inner.P


class Told(Inertial):
    """The same, with explicit calls."""

    monitor, shows = None, True

    def predict(self, force, rate):
        x, P, F = flat(self.parts()), self.P, self.jacobian(force, rate)
        super().predict(force, rate)
        after = (flat(self.parts()), self.P) if self.shows else None
        self.monitor.predict(lambda x: flat(self.moved(*parts_of(x), force, rate)), x, P, self.Q, F, after=after)

    def update(self, z):
        x, P = flat(self.parts()), self.P
        super().update(z)
        after = (flat(self.parts()), self.P) if self.shows else None
        self.monitor.update(lambda x: x[:3], x, P, self.R, np.eye(3, 12), z=z, after=after)


def flat(parts):
    return np.concatenate([np.ravel(each) for each in parts])


def parts_of(x):
    return x[:3], x[3:6], x[6:-3], x[-3:]


def fly(kf, seed=0, steps=30):
    """Returns the NEES at the end."""
    rng, model = np.random.default_rng(seed), kf.opened() if isinstance(kf, Packed) else kf
    truth = model.added(*model.parts(), rng.multivariate_normal(np.zeros(12), kf.P))
    for k in range(steps):
        force, rate = np.array([np.sin(k / 5), np.cos(k / 7), 9.0]), np.array([0.2, -0.1, 0.3 * np.cos(k / 9)])
        truth = model.added(*model.moved(*truth, force, rate), rng.multivariate_normal(np.zeros(12), model.Q))
        kf.predict(force, rate)
        if k % 2:
            kf.update(rng.normal(truth[0], 0.2))
    own = (kf.opened() if isinstance(kf, Packed) else kf).parts()
    error = flat([truth[0] - own[0], truth[1] - own[1], model.style.minus(truth[2], own[2]), truth[3] - own[3]])
    return error @ np.linalg.solve(kf.P, error)


class StarTracker:
    """Attitude alone. Its measurement is a rotation, or with ``stars`` two directions."""

    def __init__(self, style, noise=1.0):
        self.style, self.q, self.P = style, style.pack(Rotation.from_rotvec([0.3, -0.5, 1])), np.diag([1, 4, 9]) * 1e-4
        self.Q, self.R = 1e-6 * np.eye(3), noise * np.diag([1, 1, 4]) * 1e-4

    def moved(self, q, rate):
        return self.style.pack(self.style.unpack(q) * Rotation.from_rotvec(DT * rate))

    def jacobian(self, rate):
        return np.eye(3) if self.style.world else Rotation.from_rotvec(-DT * rate).as_matrix()

    def seen(self, q):
        return self.style.unpack(q).inv().apply(STARS).ravel()

    def predict(self, rate):
        self.q, self.P = self.moved(self.q, rate), self.jacobian(rate) @ self.P @ self.jacobian(rate).T + self.Q

    def update(self, z):
        K = np.linalg.solve(self.P + self.R, self.P).T
        self.q, self.P = self.style.plus(self.q, K @ self.style.minus(z, self.q)), self.P - K @ self.P

    def stars(self, z):
        H = np.vstack([cross(v) for v in self.seen(self.q).reshape(2, 3)]) @ self.style.to_body(self.q)
        K = np.linalg.solve(H @ self.P @ H.T + 1e-4 * np.eye(6), H @ self.P).T
        self.q, self.P = self.style.plus(self.q, K @ (z - self.seen(self.q))), self.P - K @ H @ self.P


def turn_about(kf, steps=30, stars=False, before=None):
    """``before`` is called with each step's argument, ahead of the step."""
    rng, rate, plus = np.random.default_rng(0), np.array([0.3, 0.2, 0.1]), kf.style.plus
    truth = plus(kf.q, rng.multivariate_normal(np.zeros(3), kf.P))
    for _ in range(steps):
        truth = plus(kf.moved(truth, rate), rng.normal(0, 1e-3, 3))
        before and before("predict", rate), kf.predict(rate)
        z = rng.normal(kf.seen(truth), 0.01) if stars else plus(truth, rng.normal(0, [0.01, 0.01, 0.02]))
        before and before("update", z), (kf.stars if stars else kf.update)(z)
