"""A filterpy EKF tracks a falling body by radar range, and its linearisation fails as the air thickens."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import fidcheck

DT = 0.25  # s


def fall(x):
    altitude, speed, drag = x
    return x + DT * np.array([-speed, -np.exp(-5e-5 * altitude) * speed**2 * drag, 0])


def fall_jacobian(x):
    altitude, speed, drag = x
    braking = np.exp(-5e-5 * altitude) * speed * np.array([5e-5 * speed * drag, -2 * drag, -speed])
    return np.eye(3) + DT * np.array([[0, -1, 0], braking, [0, 0, 0]])


def radar(x):
    return np.hypot(1e5, x[:1] - 1e5)


def radar_jacobian(x):
    return np.array([[(x[0] - 1e5) / radar(x)[0], 0, 0]])


class Tracker(ExtendedKalmanFilter):
    def predict_x(self, u=0):
        self.F = fall_jacobian(self.x)
        self.x = fall(self.x)


ekf = Tracker(dim_x=3, dim_z=1)
ekf.x = np.array([3e5, 2e4, 1e-3])
ekf.P = np.diag([1e6, 4e6, 4e-8])
ekf.Q = np.diag([1e-6, 1e-6, 1e-20])
ekf.R = np.array([[1e4]])

# The one added line. Without on_alert, the alert goes to the logger "fidcheck".
monitor = fidcheck.watch(ekf, fx=fall, state_names=["altitude", "speed", "drag"], on_alert=lambda r: print(r.explain()))

rng = np.random.default_rng(0)
truth = rng.multivariate_normal(ekf.x, ekf.P)
for _ in range(120):
    truth = fall(truth)
    ekf.predict()
    ekf.update(radar(truth) + rng.normal(0, 100), radar_jacobian, radar)

print(f"\n{monitor.summary()}")
