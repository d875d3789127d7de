"""Find the rotations in a replayed filter's x and z, and weigh their conventions by what its steps do."""

from __future__ import annotations

import numpy as np

from .._math.arrays import Array, norm
from .._math.square_root import SquareRoot
from .._probing.conventions import UNIT, Convention, Conventions, Misfit, candidates
from .._probing.errors import Uncheckable
from .._probing.rotations import Chart, Layout, blocks_in, layouts
from .._probing.space import Space, directions
from .._probing.stencil import slope_along
from .replay import SMALL, Numbers, Replay

# A reading is noisy, so one that is this near to a rotation is one.
_UNIT_READING = 1e-4
# An update has learnt a direction if it takes this share of what it takes from the best known.
_LEARNT = 1e-9


class Rotations:
    """Of one filter. ``declared`` and ``z_declared`` are the layouts that the user has given."""

    def __init__(self, declared: Layout, z_declared: Layout) -> None:
        self._declared, self._z_declared = declared, z_declared
        self._conventions: dict[int, Conventions] = {}
        self._with_z: dict[tuple[Chart, Layout], Conventions] = {}
        self._z_layouts: dict[int, Layout] = {}
        self.latest: Conventions | None = None

    def of_state(self, real: Numbers) -> Conventions:
        """For a state that has more numbers than P has rows."""
        surplus = real.x.size - len(real.P)
        found = self._conventions.get(surplus)
        if found is None or not found.keep_those_of(real.x):
            blocks = list(self._declared) or blocks_in(real.x, UNIT)
            if not (possible := layouts(blocks, surplus)) or any(each.flaw(real.x) > UNIT for each in self._declared):
                raise Uncheckable("x has more numbers than P has rows, and no rotation in it is of unit length")
            found = self._conventions[surplus] = Conventions(candidates(possible))
        if real.new_x.size == real.x.size:
            found.keep_those_of(real.new_x)
        self.latest = found
        return found

    def in_reading(self, z: Array, on_a_manifold: bool) -> Layout:
        """Where the state is flat, a quaternion in z is four numbers, unless the user says otherwise."""
        if self._z_declared or not on_a_manifold:
            return self._z_declared if all(block.flaw(z) < UNIT for block in self._z_declared) else ()
        blocks, chosen = blocks_in(z, _UNIT_READING), list(self._z_layouts.get(len(z), ()))
        chosen = [block for block in chosen if block in blocks]
        for block in blocks:
            if all(block.start >= each.start + each.size or each.start >= block.start + block.size for each in chosen):
                chosen.append(block)
        self._z_layouts[len(z)] = tuple(sorted(chosen))
        return self._z_layouts[len(z)]

    def with_reading(self, state: Chart, z: Layout) -> Conventions:
        """Those of a reading whose model and noise the user has given."""
        if (state, z) not in self._with_z:
            possible = [each for each in candidates([state.blocks], z) if each.state == state]
            self._with_z[state, z] = Conventions(possible)
        return self._with_z[state, z]


def weigh(conventions: Conventions, replay: Replay, root: SquareRoot) -> None:
    (x, P, z, new_x, new_P), kind = replay.real, replay.parts.kind
    if not conventions.is_open or new_x.size != x.size or not root.rank:
        return
    steps, sigma = root.S.dot(directions(root.rank)), np.sqrt(np.abs(new_P.diagonal()))
    scale = np.where(sigma > 0, sigma, np.inf)

    def slope(space: Space, factor: float) -> Array:
        def deviations(offsets: Array) -> Array:
            moved = [replay.moved(each, factor) for each in space.add(x, offsets, x.shape)]
            return space.subtract(np.array(moved), new_x, x.shape)

        return slope_along(deviations, steps)

    if kind == "predict":
        # Variance that is added along d adds (F d) (F d)ᵀ.
        added = replay(x, SMALL * P + steps.dot(steps.T))[1] - replay(x, SMALL)[1]

        def misfit(each: Convention) -> Misfit:
            moved = slope(each.state.space(), SMALL)
            return Misfit(norm((moved.dot(moved.T) - added) / scale / scale[:, None]))
    else:
        # The move K ν lies in the range of P − P⁺ = K S Kᵀ, and the slope of the new x is I − K H = P⁺ P⁻¹.
        left = root.whiten(root.whiten(new_P).T)
        shares, axes = np.linalg.eigh((left + left.T) / 2)
        learnt = axes[:, 1 - shares > _LEARNT * (1 - shares[0])][:, : 0 if z is None else len(z)]

        def misfit(each: Convention) -> Misfit:
            move = root.whiten(each.state.space().minus(new_x, x, x.shape))
            gap = root.whiten(slope(each.state.space(), 1.0)) - left.dot(directions(root.rank))
            return Misfit(norm(gap), norm(move - learnt.dot(learnt.T.dot(move))))

    conventions.weigh(kind, misfit)
