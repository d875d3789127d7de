"""Small filterpy filters for a gently swinging pendulum, whose bob's sideways position is measured."""

import numpy as np
from filterpy import kalman

X0, P0 = np.array([0.5, 0.1]), np.diag([1e-3, 2e-3])
Q, R = np.diag([1e-7, 1e-6]), np.array([[1e-3]])


def swing(x, dt=0.1):
    return np.array([x[0] + dt * x[1], x[1] - dt * np.sin(x[0])])


def swing_jacobian(x, dt=0.1):
    return np.array([[1, dt], [-dt * np.cos(np.ravel(x)[0]), 1]])


def sense(x):
    return np.sin(x[:1])


def sense_jacobian(x):
    return np.array([[np.cos(np.ravel(x)[0]), 0]])


class Swinging:
    def predict_x(self, u=0):
        self.F = swing_jacobian(self.x)
        self.x = swing(self.x)


class Pendulum(Swinging, kalman.ExtendedKalmanFilter):
    pass


def prepared(kf, **attributes):
    for name, value in {"x": X0.copy(), "P": P0.copy(), "Q": Q.copy(), "R": R.copy(), **attributes}.items():
        setattr(kf, name, value)
    return kf


def ekf(cls=Pendulum, **attributes):
    return prepared(cls(2, 1), **attributes)


def ukf(alpha=0.1, package=kalman, **attributes):
    points = package.MerweScaledSigmaPoints(2, alpha, 2.0, 1.0)
    return prepared(package.UnscentedKalmanFilter(2, 1, 0.1, sense, swing, points), **attributes)


def ckf(**attributes):
    return prepared(kalman.CubatureKalmanFilter(2, 1, 0.1, sense, swing), **attributes)


def correct(kf, z=0.48, **options):
    if hasattr(kf, "predict_x"):
        kf.update(None if z is None else np.full_like(sense(kf.x), z, dtype=float), sense_jacobian, sense, **options)
    else:
        kf.update(None if z is None else np.array([z]), **options)


def cycle(kf, times=1):
    for _ in range(times):
        kf.predict()
        correct(kf, np.sin(np.ravel(kf.x)[0]) + 0.01)


def bits(kf):
    """Every array that the filter holds."""
    arrays = {name: item for name, item in vars(kf).items() if isinstance(item, np.ndarray) and item.dtype != object}
    return {name: (item.dtype, item.shape, item.tobytes()) for name, item in arrays.items()}


def statuses(monitor):
    return set(monitor.history["status"])
