"""A filterpy EKF on Plaza 2: a mower with odometry and radio ranges, by Djugash, Hamner and Roth, Carnegie Mellon.

python examples/plaza.py [picture.png]

It needs the extras "data" and "plot". The filter is run on the raw data, mended as fidcheck advises, and run again.
The monitor never sees the GPS truth, which only judges the result.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from matplotlib import pyplot
from scipy.io import loadmat
from scipy.stats import chi2

import fidcheck

DATA = loadmat(next(Path(find_spec("gtsam").origin).parent.rglob("Plaza2_.mat")))
BEACONS = {beacon: np.array(position) for beacon, *position in DATA["TL"]}


def drive(x, u):
    distance, turn = u
    heading = x[2] + turn / 2
    return x + np.array([distance * np.cos(heading), distance * np.sin(heading), turn])


def radio_range(x, beacon):
    return np.hypot(*(x[:2] - beacon))[None]


def range_jacobian(x, beacon):
    return np.append(x[:2] - beacon, 0)[None] / radio_range(x, beacon)


class Mower(ExtendedKalmanFilter):
    def __init__(self):
        super().__init__(dim_x=3, dim_z=1)
        self.x, self.P = np.append(DATA["GT"][0, 1:3], DATA["DRp"][0, 3]), np.diag([0.25, 0.25, 0.01])
        self.Q, self.R = np.diag([1e-3, 1e-3, 1e-4]), np.array([[0.55**2]])

    def predict_x(self, u):
        east, north, _ = drive(self.x, u) - self.x
        self.F, self.x = np.array([[1, 0, -north], [0, 1, east], [0, 0, 1]]), drive(self.x, u)


def run(scale=1.0):
    """The monitor, and at each odometry step the time, the position's true error, its NEES and its 99% radius."""
    ekf, ranges, rows = Mower(), sorted(DATA["TD"].tolist(), reverse=True), []
    start, now = DATA["GT"][0, 0], 0.0
    monitor = fidcheck.watch(ekf, fx=drive, state_names=["east", "north", "heading"], clock=lambda: now, on_alert=None)
    for (time, *u), truth in zip(DATA["DR"], DATA["GT"][1:, 1:3], strict=True):
        now = time - start
        ekf.predict(u)
        while ranges and ranges[-1][0] <= time:
            _, _, beacon, measured = ranges.pop()
            ekf.update(measured / scale, range_jacobian, radio_range, args=BEACONS[beacon], hx_args=BEACONS[beacon])
        error, P = truth - ekf.x[:2], ekf.P[:2, :2]
        radius = np.sqrt(chi2.ppf(0.99, 2) * np.linalg.eigvalsh(P)[-1])
        rows.append((now, np.hypot(*error), error @ np.linalg.solve(P, error), radius))
    return monitor, *np.transpose(rows)


def draw(top, bottom, name, monitor, time, error, nees, radius):
    outside = np.mean(nees > chi2.ppf(0.99, 2))
    print(f"Ranges {name}: the truth is outside the 99% ellipse at {outside:.0%} of steps.\n{monitor.summary()}\n")
    top.plot(time, error, color="black", lw=1, label="true error")
    top.plot(time, radius, color="tab:blue", label="99% bound")
    top.set(title=f'Ranges {name}: "{monitor.verdict}"', ylabel="position error, m", ylim=(0, 8))
    top.legend(frameon=False, fontsize="small", ncols=2, loc="upper center")
    monitor.plot("nis", ax=bottom)
    bottom.get_legend().remove()
    bottom.set(xlabel="time, s", ylim=(0.03, 300))


def main():
    figure, grid = pyplot.subplots(2, 2, figsize=(9, 4.6), sharex=True, sharey="row", layout="constrained")
    raw = run()
    draw(*grid[:, 0], "as recorded", *raw)

    # A large fault blurs the others, so the first finding is followed, and then the filter is run again.
    scale, mended = 1.0, raw
    while mended[0].verdict == "flagged" and (first := mended[0].fit().findings[0]).sure and first.kind == "scale":
        print(first.explain(), end="\n\n")
        scale *= 1 + first.value
        mended = run(scale)
    draw(*grid[:, 1], f"divided by {scale:.3f}", *mended)

    path = sys.argv[1] if len(sys.argv) > 1 else "plaza.png"
    figure.savefig(path, dpi=100)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
