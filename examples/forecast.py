"""An EKF's innovations look perfect while its covariance goes wrong. One watched run forecasts by how much.

python examples/forecast.py [picture.png]
"""

import sys

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from matplotlib import pyplot

import fidcheck

X0, SIGMA = np.array([3e5, 2e4, 1e-3]), np.array([1e3, 2e3, 1e-4])
SECONDS, RUNS = 30, 200


def fall(x, h=0.25):
    """One second of altitude, speed and drag, by Runge-Kutta."""

    def rate(x):
        return np.array([-x[1], -np.exp(-5e-5 * x[0]) * x[1] ** 2 * x[2], 0 * x[2]])

    for _ in range(4):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    return x


def radar(x):
    return np.sqrt(1e10 + (x[:1] - 1e5) ** 2)


def jacobian(function, x):
    """By complex steps, which are exact to rounding."""
    return function(x[:, None] + 1e-30j * np.eye(3)).imag / 1e-30


class Tracker(ExtendedKalmanFilter):
    def __init__(self):
        super().__init__(dim_x=3, dim_z=1)
        self.x, self.P, self.Q, self.R = X0, np.diag(SIGMA**2), np.diag([1e-6, 1e-6, 1e-20]), np.array([[1e4]])

    def predict_x(self, u=0):
        self.F, self.x = jacobian(fall, self.x), fall(self.x)


def track(ekf, rng):
    """The NEES, which needs the truth, and the NIS at each second."""
    truth = rng.normal(X0, SIGMA)
    for _ in range(SECONDS):
        truth = rng.normal(fall(truth), np.sqrt(ekf.Q.diagonal()))
        ekf.predict()
        ekf.update(rng.normal(radar(truth), 100), lambda x: jacobian(radar, x), radar)
        error = truth - ekf.x
        yield error @ np.linalg.solve(ekf.P, error), ekf.y @ np.linalg.solve(ekf.S, ekf.y)


rng = np.random.default_rng(0)
ekf = Tracker()
monitor = fidcheck.watch(ekf, fx=fall, state_names=["altitude", "speed", "drag"], on_alert=None)
list(track(ekf, rng))
forecast = monitor.history["carried.esmd"][monitor.history["kind"] == "update"]
print(monitor.last.explain())

nees, nis = np.mean([list(track(Tracker(), rng)) for _ in range(RUNS)], axis=0).T
print(f"\nAt the end: true mean NEES {nees[-1]:.0f}, forecast {forecast[-1]:.0f}. Mean NIS {nis.mean():.2f}.")

figure, ax = pyplot.subplots(figsize=(7.5, 3.6), layout="constrained")
time = np.arange(1, SECONDS + 1)
ax.semilogy(time, nees, "o", ms=4, label=f"true NEES, mean of {RUNS} runs (ideal: 3)")
ax.semilogy(time, forecast, lw=2, label="fidcheck's forecast, from one run and no truth")
ax.semilogy(time, nis, color="grey", label=f"NIS, mean of {RUNS} runs (ideal: 1)")
ax.axvline(monitor.alerts[0].start // 2 + 1, color="tab:red", ls="--", lw=1, label="alert")
ax.set(xlabel="time, s", title="An EKF tracks a falling body")
ax.legend(frameon=False)
path = sys.argv[1] if len(sys.argv) > 1 else "forecast.png"
figure.savefig(path, dpi=110)
print(f"Saved {path}")
