"""A navigation simulation that knows its truth: a rover with odometry, and a GPS whose antenna was surveyed badly.

python examples/simulation.py [picture.png]

It needs the extra "plot". The GPS is the only sensor of position, so its bias leaves the innovations perfect. Only the
truth shows it.
"""

import logging
import sys

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

import fidcheck

DT, GPS_SIGMA, GPS_BIAS = 0.2, 1.0, np.array([1.2, 0.0])
log = logging.getLogger("rover")


def drive(x, u):
    speed, turn = u
    return x + DT * np.array([speed * np.cos(x[2]), speed * np.sin(x[2]), turn])


def gps(x):
    return x[:2]


class Rover(ExtendedKalmanFilter):
    def __init__(self):
        super().__init__(dim_x=3, dim_z=2)
        self.x, self.P = np.zeros(3), np.diag([1.0, 1.0, 0.03]) ** 2
        self.Q, self.R = np.diag([0.03, 0.03, 0.002]) ** 2, GPS_SIGMA**2 * np.eye(2)

    def predict_x(self, u):
        east, north, _ = drive(self.x, u) - self.x
        self.F, self.x = np.array([[1, 0, -north], [0, 1, east], [0, 0, 1]]), drive(self.x, u)


def on_alert(record):
    log.warning("t = %.0f s: %s", record.time, " and ".join(record.causes))


def simulate(steps=900):
    ekf, rng, now = Rover(), np.random.default_rng(0), 0.0
    monitor = fidcheck.watch(
        ekf,
        fx=drive,
        state_names=["east", "north", "heading"],
        angles=2,
        clock=lambda: now,
        # This rover steers near people, so it gets less room than the defaults of 0.05 and 0.25.
        thresholds={"risk": 0.03, "fit": 0.15},
        on_alert=on_alert,
    )
    truth = rng.multivariate_normal(ekf.x, ekf.P)
    for k in range(1, steps + 1):
        now, u = k * DT, (1.5, 0.1 * np.sin(k / 60))
        truth = rng.multivariate_normal(drive(truth, u), ekf.Q)
        ekf.predict(u)
        if k % 5 == 0:
            ekf.update(rng.normal(gps(truth) + GPS_BIAS, GPS_SIGMA), lambda x: np.eye(2, 3), gps)
        monitor.truth(truth)
    return monitor


if __name__ == "__main__":
    logging.basicConfig(format="%(name)s: %(message)s")
    monitor, path = simulate(), sys.argv[1] if len(sys.argv) > 1 else "simulation.png"
    print(monitor.summary())
    monitor.plot(["nees", "errors", "nis"]).savefig(path, dpi=100)
    print(f"Saved {path}")
