"""Turn one step of a filter into the fields of its record. Nothing here raises."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ._arrays import as_square, as_vector, precision
from ._assess import assess, describe_jacobian, ordered, unchecked
from ._forecast import carry_through
from ._frame import build_frame
from ._model import Model, OutputError, RandomModel, Uncheckable, describe
from ._options import ModelOptions
from ._outcome import displacement, offset, predicted, reconcile, reported, require_finite_state, updated
from ._pose import pose
from ._root import CovarianceError, factor
from ._scene import scene
from ._settings import Settings
from ._shield import identify, protect
from ._step import Step
from ._track import ASYMMETRY, Track

_OWN_P = "the new P is not F P Fᵀ + Q, so it is judged as it stands, and what it holds beyond the model is noise"
_MOST_MODELS = 1024


class Examiner:
    def __init__(self, settings: Settings, fx: ModelOptions, hx: ModelOptions) -> None:
        self.settings = settings
        self.options = {"predict": fx, "update": hx}
        self.carries = settings.method._order == 2
        # For each model that has been tried twice on one input: why it is random, or None.
        self._random: dict[Hashable, str | None] = {}

    def examine(self, step: Step, track: Track, index: int) -> dict[str, Any]:
        try:
            return self._examine(step, track, index)
        except CovarianceError as error:
            found = {"status": "flagged", "causes": ("covariance",), "reason": str(error)}
        except OutputError as error:
            found = {**unchecked(error), "causes": ("model",)}
        except (Uncheckable, ValueError, OverflowError) as error:
            found = unchecked(error)
        except Exception as error:
            found = unchecked(Uncheckable(f"the check failed with {describe(error)}"))
        track._root = track._P = None
        track._break(f"step {index} could not be checked")
        return found

    def _examine(self, step: Step, track: Track, index: int) -> dict[str, Any]:
        if step.failure is not None:
            _blame_covariance(step)
            raise Uncheckable(f"the filter raised {describe(step.failure)}")
        if step.unchecked is not None:
            raise Uncheckable(step.unchecked)
        settings, predicting = self.settings, step.kind == "predict"
        x = as_vector(step.x, "x")
        n = x.size
        settings.admit(n)
        prior = track._enter(as_square(step.P, n, "P"), precision(step.P))
        x_after, P_after = reported(step, n)

        source = step.model if step.source is None else step.source
        key = (step.kind, identify(source))
        if step.model is not None:
            if why := self._random.get(key):
                raise RandomModel(why)
            protect(source, *step.args, *step.kwargs.values())
        problem, claim = pose(step, x if x.ndim else x.reshape(1), prior, self.options[step.kind])
        own_P = predicting and P_after is not None and not step.augmented and reconcile(problem, step, P_after)
        if own_P:
            claim = None
        try:
            if problem.model is not None and key not in self._random:
                self._try_twice(key, problem.model, problem.mean)
            spread = settings.spread(len(problem.mean))
            frame = build_frame(problem, settings.method._order, spread, track._memory(key))
        except RandomModel as error:
            self._random[key] = str(error)
            raise

        # A residual with fewer components than the state leaves nothing to carry on with.
        outcome = None
        if not predicting:
            outcome = updated(step, frame, prior, P_after)
        require_finite_state(step, x_after)
        if predicting and len(frame.J) == n:
            shift = None if x_after is None else displacement(frame, x_after)
            if shift is not None and not step.sigma_point:
                frame.offset = offset(frame, shift)
                shift = None if frame.offset is None else shift
            outcome = predicted(step, frame, P_after, shift)

        found = assess(frame, settings.method._moments(frame, settings.measures), settings, claim, predicting)
        found["_scene"] = scene(frame, settings, predicting)
        if "reason" not in found and (own_P or step.note):
            found["reason"] = _OWN_P if own_P else step.note
        if outcome is None:
            track._root = track._P = None
            track._break(f"the residual at step {index} was not of the state's size")
            return found
        if self.carries:
            if track._carry is None and track._restart is not None:
                found["restart"], track._restart = track._restart, None
            found["carried"] = carried = carry_through(
                track, prior, frame, outcome, index, settings, step.sigma_point,
                lambda: describe_jacobian(frame, claim, settings, predicting),
            )  # fmt: skip
            if carried.exceeded:
                found.update(status="flagged", causes=ordered({*found.get("causes", ()), *carried.causes}))
        track._leave(outcome.root, P_after, frame.doubt)
        return found

    def _try_twice(self, key: Hashable, model: Model, x: Any) -> None:
        if len(self._random) >= _MOST_MODELS:
            self._random.clear()
        model.require_repeatable(x)
        self._random[key] = None


def _blame_covariance(step: Step) -> None:
    """Raise if a covariance explains the filter's exception."""
    if step.P is None or step.x is None:
        return
    P = as_square(step.P, np.size(step.x), "P")
    singular = factor(P, "P", precision(step.P), asymmetry=ASYMMETRY).singular
    if isinstance(step.failure, np.linalg.LinAlgError):
        culprit = "P is singular" if singular else "a covariance of this step is singular or indefinite"
        raise CovarianceError(f"{culprit}, and the filter raised {describe(step.failure)}")
