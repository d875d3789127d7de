"""An update whose result does not depend on x through h may evaluate h at an estimate that it has kept."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from .._math.arrays import norm
from .._steps.step import Slip
from .places import Attribute
from .replay import Scene
from .update import Sensing

# It is a slip if it shifts the innovation by this many σ. The replay has to show that shift to within this share.
_LEAST_SHIFT, _SAME = 0.5, 0.2


def stale_estimate(scene: Scene, sensing: Sensing, earlier: Collection[bytes]) -> Slip | None:
    """``earlier`` are the bytes of the filter's latest x's."""
    (x, P, *_), H = scene.replay.real, sensing.H
    sigma = np.sqrt((H.dot(P).dot(H.T) + sensing.R).diagonal())
    for place, values in scene.replay.given().items():
        if values.size != x.size or values.tobytes() not in earlier or values.size != len(P):
            continue
        shift = H.dot(scene.minus(x, values.ravel())) / sigma
        if norm(shift) < _LEAST_SHIFT:
            continue
        moved = scene.minus(scene.replay.real.new_x, scene.replay(x, others={place: x})[0])
        if norm(sensing.gain.back.dot(moved) / sigma - shift) < _SAME * norm(shift):
            where = place[-1].name if type(place[-1]) is Attribute else "one of its arguments"
            return Slip(
                "innovation",
                f"h is evaluated at {where}, which is x from before a predict or an earlier update. That shifts the "
                f"innovation by {norm(shift):.2g} σ. Evaluate it at the latest x",
            )
    return None
