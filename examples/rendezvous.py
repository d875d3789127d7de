"""A chaser closes in from 2 km with a lidar, and works out each burn from its estimate. How far does it miss?

Metres and seconds. The axes run along the target's track, across it, and towards the Earth.
"""

import numpy as np
from scipy.linalg import expm

import fidcheck

RATE = 0.0011
A = np.zeros((6, 6))
A[:3, 3:], A[3, 5], A[4, 1], A[5, 2], A[5, 3] = np.eye(3), 2 * RATE, -(RATE**2), 3 * RATE**2, -2 * RATE
NOISE = np.diag([0, 0, 0, 5e-10, 5e-10, 5e-10])
HOLD, ARRIVAL = np.array([-200.0, 0, 0]), 2400.0


def relative(t, x):
    return x @ A.T


def lidar(t, x):
    return [np.linalg.norm(x[:3]), x[1] / x[0], x[2] / x[0]]


def lidar_noise(t, x):
    return np.square([0.002 * np.linalg.norm(x[:3]), 1e-3, 1e-3])


def in_sunlight(t, x):
    return not 900 < t < 1400


def aim(time):
    """The burn that takes an estimate to the hold point, on time."""
    F = expm((ARRIVAL - time) * A)
    return lambda x: np.r_[0, 0, 0, np.linalg.solve(F[:3, 3:], HOLD - F[:3, :3] @ x[:3]) - x[3:]]


def execution(dv):
    """One percent along the burn, and 0.5 mm/s in every direction."""
    return 0.01**2 * np.outer(dv, dv) + np.diag([0, 0, 0, 1, 1, 1]) * 5e-4**2


def analyse():
    events = [
        fidcheck.Tracking(np.arange(30, ARRIVAL, 30), lidar, lidar_noise, "lidar", visible=in_sunlight),
        fidcheck.Targeting(300, aim(300), execution, "transfer"),
        fidcheck.Targeting(1800, aim(1800), execution, "trim"),
        fidcheck.Targeting(ARRIVAL, lambda x: np.r_[0, 0, 0, -x[3:]], execution, "stop"),
    ]
    return fidcheck.study(
        relative,
        mean=[-2000, 0, 0, 0, 0, 0],
        cov=np.square([3, 3, 3, 0.003, 0.003, 0.003]),
        times=np.linspace(0, ARRIVAL, 25),
        noise=NOISE,
        events=events,
        dispersion=np.square([5, 5, 5, 0.005, 0.005, 0.005]),
        state_names=["along", "across", "down", "along rate", "across rate", "down rate"],
        vectorized=True,
    )


if __name__ == "__main__":
    result = analyse()
    print(result.summary())
    print(f"\nThe miss is {np.trace(result.dispersion(of=lambda x: x[:3])) ** 0.5:.2f} m rms.")
    result.plot(["risk", "budget", "dv"]).savefig("rendezvous.png", dpi=110)
