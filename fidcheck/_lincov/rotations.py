"""Give a model that is checked by itself the conventions that its quaternions may have."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .._probing.conventions import UNIT, Convention, Conventions, Misfit, candidates
from .._probing.model import Model, require_sound_at_mean
from .._probing.propagation import Propagation
from .._probing.rotations import Layout
from .._steps.rotations import jacobian_and_misfit


def with_rotations(
    model: Model, blocks: Layout, z_blocks: Layout, propagate: Callable[[Model], Propagation]
) -> tuple[list[Model], str]:
    """The model in each convention that its Jacobian allows, or in all if it has none, and a remark."""
    x, prior = propagate(replace(model))[1:3]
    require_sound_at_mean(model, x)
    value = model.value(x)
    blocks = blocks if len(prior.S) < len(x) else ()
    for name, vector, parts in [("mean", x, blocks), ("the output", value, z_blocks)]:
        if wrong := [block.start for block in parts if not block.flaw(vector) < UNIT]:
            raise ValueError(f"{name} has no unit quaternion at [{wrong[0]}:{wrong[0] + 4}]")
    if len(prior.S) != len(x) - len(blocks):
        raise ValueError(
            f"cov must have {len(x) - len(blocks)} rows, three for each quaternion, but has {len(prior.S)}"
        )
    gives_a_state = not z_blocks and len(value) == len(x) and all(block.flaw(value) < UNIT for block in blocks)

    def in_convention(each: Convention) -> Model:
        output = each.state if gives_a_state else each.z
        inputs = each.state.space() if blocks else model.inputs
        return replace(
            model, inputs=inputs, outputs=output.space(model.outputs.angles) if output.blocks else model.outputs
        )

    possible = candidates([blocks], z_blocks)
    conventions = Conventions(possible)
    conventions.weigh("predict", lambda each: Misfit(jacobian_and_misfit(propagate(in_convention(each)))[1]))
    # Half the angle is rare, and is only taken where the Jacobian says so.
    left = [each for each in conventions.possible if abs(each.state.scale) == abs(conventions.best.state.scale)]
    left = [each for each in left if abs(each.z.scale) == abs(conventions.best.z.scale)]
    remark = conventions.describe() + " These are the figures of the worst that is possible." * (len(left) > 1)
    return list(map(in_convention, left)), remark
