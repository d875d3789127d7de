"""One orbit's covariance, judged in Cartesian coordinates and in equinoctial elements.

python examples/equinoctial.py

Along the orbit the error bends into a banana, which no ellipsoid in position and velocity can hold. In the elements,
only the mean longitude moves, and nearly linearly.
"""

import numpy as np

import fidcheck

GM = 398_600.4418  # km³/s²
MEAN, COV = np.array([7000.0, 0, 0, 0, 5.4, 5.4]), np.diag([0.1] * 3 + [1e-4] * 3) ** 2


def gravity(t, x):
    position, velocity = x[..., :3], x[..., 3:]
    return np.concatenate([velocity, -GM * position / np.linalg.norm(position, axis=-1, keepdims=True) ** 3], axis=-1)


def frame(p, q):
    """Two unit vectors in the orbit's plane."""
    return np.array([[1 - p * p + q * q, 2 * p * q, -2 * p], [2 * p * q, 1 + p * p - q * q, 2 * q]]) / (
        1 + p * p + q * q
    )


def shape(h, k):
    """Takes (cos F − k, sin F − h), for the eccentric longitude F, to the position in that frame, over a."""
    b = 1 / (1 + np.sqrt(1 - h * h - k * k))
    return np.array([[1 - h * h * b, h * k * b], [h * k * b, 1 - k * k * b]])


def to_elements(x):
    """The semi-major axis, the eccentricity vector (h, k), the node vector (p, q) and the mean longitude."""
    r, v = x[:3], x[3:]
    a, momentum = 1 / (2 / np.linalg.norm(r) - v @ v / GM), np.cross(r, v)
    p, q = np.array([momentum[0], -momentum[1]]) / (np.linalg.norm(momentum) + momentum[2])
    k, h = frame(p, q) @ (np.cross(v, momentum) / GM - r / np.linalg.norm(r))
    cos, sin = np.linalg.solve(shape(h, k), frame(p, q) @ r / a) + np.array([k, h])
    return np.array([a, h, k, p, q, np.arctan2(sin, cos) + h * cos - k * sin])


def from_elements(elements):
    a, h, k, p, q, longitude = elements
    F = longitude
    for _ in range(10):
        F -= (F + h * np.cos(F) - k * np.sin(F) - longitude) / (1 - h * np.sin(F) - k * np.cos(F))
    axes, rate = frame(p, q).T @ shape(h, k), np.sqrt(GM / a) / (1 - h * np.sin(F) - k * np.cos(F))
    return np.concatenate([a * axes @ [np.cos(F) - k, np.sin(F) - h], rate * axes @ [-np.sin(F), np.cos(F)]])


def sweeps(days=3):
    case = gravity, MEAN, COV, 3600 * np.arange(24 * days + 1)
    elements = {"coordinates": (to_elements, from_elements), "angles": 5, "state_names": [*"ahkpq", "longitude"]}
    return fidcheck.sweep(*case, vectorized=True), fidcheck.sweep(*case, vectorized=True, **elements)


if __name__ == "__main__":
    for name, history in zip(["Cartesian", "equinoctial"], sweeps(), strict=True):
        print(f"{name}: holds for {history.trusted_until / 3600:.0f} of 72 hours, headroom {history.headroom:.3g}")
