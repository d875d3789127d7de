"""Navigation on a near-rectilinear halo orbit of the Moon: three orbits, with ranging from Earth and station-keeping.

python examples/halo_study.py [picture.png]

It needs the extra "plot". Units are those of the Earth–Moon system: 384,400 km and 4.35 days.
"""

import sys

import numpy as np

import fidcheck

MU, PERIOD = 1 / 82.30059, 1.511111
APOLUNE = [1.022022, 0.0, -0.182097, 0.0, -0.103256, 0.0]
KM, CM_PER_S = 1 / 384_400, 1 / 102_400
COV = np.diag([10 * KM] * 3 + [10 * CM_PER_S] * 3) ** 2
NOISE = np.diag([0.0] * 3 + [(0.3 * CM_PER_S) ** 2] * 3)


def three_body(t, states):
    """The circular restricted three-body problem, in the rotating frame."""
    x, y, z, u, v, w = states.T
    earth = (1 - MU) * ((x + MU) ** 2 + y * y + z * z) ** -1.5
    moon = MU * ((x - 1 + MU) ** 2 + y * y + z * z) ** -1.5
    pull = earth + moon
    return np.array([u, v, w, x + 2 * v - earth * (x + MU) - moon * (x - 1 + MU), y - 2 * u - pull * y, -pull * z]).T


def range_and_rate(t, x):
    line = x[..., :3] + [MU, 0, 0]
    distance = np.sqrt((line * line).sum(axis=-1))
    return np.stack([distance, (line * x[..., 3:]).sum(axis=-1) / distance], axis=-1)


def events(orbits, phases):
    """A measurement at these shares of each orbit, and a burn at apolune: nominally zero, and 1 cm/s off."""
    passes = PERIOD * np.add.outer(np.arange(orbits), phases).ravel()
    error = np.diag([0.0] * 3 + [CM_PER_S**2] * 3)
    burns = [fidcheck.Burn(k * PERIOD, np.copy, error, name="station-keeping") for k in range(1, orbits)]
    return [fidcheck.Tracking(passes, range_and_rate, np.diag([0.1 * KM, CM_PER_S]) ** 2, name="ranging"), *burns]


def analyse(phases, orbits=3):
    times, names = np.linspace(0, orbits * PERIOD, 30 * orbits + 1), ["x", "y", "z", "vx", "vy", "vz"]
    return fidcheck.study(
        three_body, APOLUNE, COV, times, NOISE, events(orbits, phases), vectorized=True, state_names=names
    )


if __name__ == "__main__":
    sparse, dense = analyse([0.1, 0.9]), analyse([0.1, 0.2, 0.3, 0.4, 0.47, 0.6, 0.75, 0.9])
    print(f"Two passes an orbit.\n{sparse.summary()}\n\nEight passes an orbit.\n{dense.summary()}")
    path = sys.argv[1] if len(sys.argv) > 1 else "halo_study.png"
    sparse.plot(["risk", "esmd", "budget"]).savefig(path, dpi=80)
    print(f"Saved {path}")
