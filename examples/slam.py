"""EKF-SLAM on Victoria Park, a drive among 151 trees by Guivant and Nebot, University of Sydney.

python examples/slam.py [picture.png] [--rows 2000]

It needs the extras "data" and "plot". The state grows to 305 numbers, and the monitor is not told when it does.
"""

import argparse
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import fidcheck


def victoria_park():
    """Each row's tree, or None for odometry, with its reading and the reading's covariance."""
    path = next(Path(find_spec("gtsam").origin).parent.rglob("victoria_park.txt"))
    for kind, _, tree, *numbers in map(str.split, path.read_text().splitlines()):
        size, numbers = 3 if kind == "ODOMETRY" else 2, np.array(numbers, float)
        upper = np.zeros((size, size))
        upper[np.triu_indices(size)] = numbers[size:]
        yield None if kind == "ODOMETRY" else tree, numbers[:size], upper + np.triu(upper, 1).T


def rotation(heading):
    cosine, sine = np.cos(heading), np.sin(heading)
    return np.array([[cosine, -sine], [sine, cosine]])


def place(x, offset):
    """Where a point in the vehicle's frame lies, and its derivative by the vehicle's pose."""
    east, north = rotation(x[2]) @ offset
    return x[:2] + np.array([east, north]), np.array([[1, 0, -north], [0, 1, east]])


def drive(x, move):
    return np.concatenate([place(x, move[:2])[0], [x[2] + move[2]], x[3:]])


def sighting(x, k):
    return rotation(x[2]).T @ (x[k : k + 2] - x[:2])


class Slam:
    """The textbook's filter, with dense matrices. The monitor takes one line in each step."""

    def __init__(self, monitor=None):
        self.x, self.P, self.trees, self.monitor = np.zeros(3), 1e-6 * np.eye(3), {}, monitor

    def step(self, tree, reading, covariance):
        if tree is None:
            self.predict(reading, covariance)
        elif tree in self.trees:
            self.update(self.trees[tree], reading, covariance)
        else:
            self.trees[tree] = len(self.x)
            self.add_tree(reading, covariance)

    def predict(self, move, covariance):
        x, P = self.x, self.P
        F, V = np.eye(len(x)), np.eye(len(x), 3)
        F[:2, :3], V[:2, :2] = place(x, move[:2])[1], rotation(x[2])
        Q = V @ covariance @ V.T
        if self.monitor:
            self.monitor.predict(lambda x: drive(x, move), x, P, Q, F)
        self.x, self.P = drive(x, move), F @ P @ F.T + Q

    def update(self, k, z, R):
        x, P = self.x, self.P
        H, (ahead, left) = np.zeros((2, len(x))), sighting(x, k)
        H[:, :2], H[:, 2], H[:, k : k + 2] = -rotation(x[2]).T, (left, -ahead), rotation(x[2]).T
        K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
        if self.monitor:
            self.monitor.update(lambda x: sighting(x, k), x, P, R, H, K, z=z, sensor="laser")
        A = np.eye(len(x)) - K @ H
        self.x, self.P = x + K @ (z - sighting(x, k)), A @ P @ A.T + K @ R @ K.T

    def add_tree(self, z, R):
        position, G = place(self.x, z)
        across, C = G @ self.P[:3], rotation(self.x[2])
        self.x = np.concatenate([self.x, position])
        self.P = np.block([[self.P, across.T], [across, across[:, :3] @ G.T + C @ R @ C.T]])


def run(rows, monitor=None):
    """The filter, its path with whether each point was flagged, and the seconds taken."""
    slam, path, start = Slam(monitor), [], time.perf_counter()
    for row in rows:
        slam.step(*row)
        path.append((*slam.x[:2], bool(monitor and monitor.last.flagged)))
    return slam, np.array(path), time.perf_counter() - start


def main():
    from matplotlib import pyplot

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture", nargs="?", default="slam.png")
    parser.add_argument("--rows", type=int, help="use only the first rows")
    options = parser.parse_args()
    rows = list(victoria_park())[: options.rows]

    monitor = fidcheck.Monitor(state_names=["east", "north", "heading"], name="Victoria Park", on_alert=None)
    slam, path, watched = run(rows, monitor)
    unwatched = run(rows)[2]
    print(monitor.summary())
    print(f"\n{len(slam.x)} states. {watched:.1f} s watched, {watched / unwatched:.1f} times as long as unwatched.")

    figure, ax = pyplot.subplots(figsize=(7.5, 6), layout="constrained")
    ax.plot(*path[:, :2].T, color="tab:blue", lw=1, label="path, ok")
    ax.plot(*np.where(path[:, 2:], path[:, :2], np.nan).T, ".-", color="tab:red", lw=1, ms=1.5, label="path, flagged")
    ax.plot(slam.x[3::2], slam.x[4::2], "^", color="tab:green", ms=5, label="trees")
    ax.set(aspect="equal", xlabel="east, m", ylabel="north, m", title="EKF-SLAM on Victoria Park")
    ax.legend(frameon=False)
    figure.savefig(options.picture, dpi=100)
    print(f"Saved {options.picture}")


if __name__ == "__main__":
    main()
