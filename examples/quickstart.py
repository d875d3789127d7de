"""A filterpy EKF tracks a falling body by radar range. Its linearisation fails as the air thickens, and is mended."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import fidcheck

DT = 0.25  # s
Q, R = np.diag([1e-6, 1e-6, 1e-20]), np.array([[1e4]])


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
    def __init__(self):
        super().__init__(dim_x=3, dim_z=1)
        self.x, self.P, self.Q, self.R = np.array([3e5, 2e4, 1e-3]), np.diag([1e6, 4e6, 4e-8]), Q, R

    def predict_x(self, u=0):
        self.F = fall_jacobian(self.x)
        self.x = fall(self.x)


def track(padding, rng=None, on_alert=None, with_truth=False):
    ekf, rng = Tracker(), rng or np.random.default_rng(0)
    name, states = f"padding by {padding}" if padding else "the plain EKF", ["altitude", "speed", "drag"]

    # The one added line. By default, an alert goes to the logger "fidcheck".
    monitor = fidcheck.watch(ekf, fx=fall, name=name, state_names=states, on_alert=on_alert)

    truth = rng.multivariate_normal(ekf.x, ekf.P)
    for _ in range(120):
        truth = fall(truth)
        if padding:
            ekf.Q = monitor.pad(Q, padding * fidcheck.nonlinear_noise(fall, ekf.x, ekf.P))
        ekf.predict()
        if padding:
            ekf.R = monitor.pad(R, padding * fidcheck.nonlinear_noise(radar, ekf.x, ekf.P))
        ekf.update(radar(truth) + rng.normal(0, 100), radar_jacobian, radar)
        if with_truth:
            monitor.truth(truth)
    return monitor


if __name__ == "__main__":
    print("== The alert, as the filter runs")
    monitor = track(0, on_alert=lambda record: print(record.explain()))
    print(f"\n== The summary, which tries the remedies\n{monitor.summary()}")
    print(f"\n== The same filter, with the lines that the summary gives\n{track(16).summary()}")
