"""Turn one step of a filter into the fields of its record. Nothing here raises."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from ._arrays import as_square, as_vector, precision
from ._assess import assess, describe_jacobian, ordered, unchecked
from ._forecast import carry_through
from ._frame import Frame, Propagation, build_frame
from ._methods.second_order import SecondOrder
from ._model import Model, OutputError, RandomModel, Uncheckable, describe
from ._options import ModelOptions
from ._outcome import conclude, reconcile, reported
from ._pose import pose
from ._refresh import measured, reused
from ._root import CovarianceError, factor
from ._scene import scene
from ._settings import Settings
from ._shield import identify, protect
from ._step import Step
from ._track import ASYMMETRY, Track

_OWN_P = "the new P is not F P Fᵀ + Q, so it is judged as it stands, and what it holds beyond the model is noise"
_SKIPPED = "the model was not probed, as refresh= allows: the carried check went on with the last curvature"
_MOST_MODELS = 1024


class Examiner:
    def __init__(self, settings: Settings, fx: ModelOptions, hx: ModelOptions) -> None:
        self.settings = settings
        self.options = {"predict": fx, "update": hx}
        self.carries = isinstance(settings.method, SecondOrder)
        self._refresh = settings.method.refresh if isinstance(settings.method, SecondOrder) else 1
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
        track._lose(f"step {index} could not be checked")
        return found

    def _examine(self, step: Step, track: Track, index: int) -> dict[str, Any]:
        if step.failure is not None:
            _blame_covariance(step)
            raise Uncheckable(f"the filter raised {describe(step.failure)}")
        if step.unchecked is not None:
            raise Uncheckable(step.unchecked)
        settings, predicting = self.settings, step.kind == "predict"
        x = as_vector(step.x, "x")
        settings.admit(x.size)
        prior = track._enter(as_square(step.P, x.size, "P"), precision(step.P))
        x_after, P_after = reported(step, x.size)

        key = self._admit_model(step)
        problem, claim = pose(step, x if x.ndim else x.reshape(1), prior, self.options[step.kind])
        own_P = predicting and P_after is not None and not step.augmented and reconcile(problem, step, P_after)
        claim = None if own_P else claim
        lazy = self._refresh > 1 and predicting and problem.model is not None and not problem.implied_noise
        skipped = reused(track._curvature, _signature(key, step), problem) if lazy else None
        frame = skipped or self._measure(problem, key, track)
        outcome = conclude(step, frame, prior, x_after, P_after)

        if skipped and track._curvature:
            track._curvature = track._curvature._replace(age=track._curvature.age + 1)
            found = unchecked(Uncheckable(_SKIPPED))
        else:
            found = assess(frame, settings.method._moments(frame, settings.measures), settings, claim, predicting)
            found["_scene"] = scene(frame, settings, predicting)
            if predicting and self._refresh > 1:
                track._curvature = measured(track._curvature, _signature(key, step), frame, self._refresh)
        if "reason" not in found and (own_P or step.note):
            found["reason"] = _OWN_P if own_P else step.note
        if outcome is None:
            track._lose(f"the residual at step {index} was not of the state's size")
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

    def _admit_model(self, step: Step) -> Hashable:
        """Make the step's model safe to call, and return what it is known by."""
        source = step.model if step.source is None else step.source
        key = (step.kind, identify(source))
        if step.model is not None:
            if why := self._random.get(key):
                raise RandomModel(why)
            protect(source, *step.args, *step.kwargs.values())
        return key

    def _measure(self, problem: Propagation, key: Hashable, track: Track) -> Frame:
        try:
            if problem.model is not None and key not in self._random:
                self._try_twice(key, problem.model, problem.mean)
            spread = self.settings.spread(len(problem.mean))
            return build_frame(problem, self.settings.method._order, spread, track._memory(key))
        except RandomModel as error:
            self._random[key] = str(error)
            raise

    def _try_twice(self, key: Hashable, model: Model, x: Any) -> None:
        if len(self._random) >= _MOST_MODELS:
            self._random.clear()
        model.require_repeatable(x)
        self._random[key] = None


def _signature(key: Hashable, step: Step) -> Hashable:
    """Another ``dt``, or any other number among the arguments, makes another model."""
    return key, *(item for item in (*step.args, *step.kwargs.values()) if isinstance(item, int | float | str))


def _blame_covariance(step: Step) -> None:
    """Raise if a covariance explains the filter's exception."""
    if step.P is None or step.x is None:
        return
    P = as_square(step.P, np.size(step.x), "P")
    singular = factor(P, "P", precision(step.P), asymmetry=ASYMMETRY).singular
    if isinstance(step.failure, np.linalg.LinAlgError):
        culprit = "P is singular" if singular else "a covariance of this step is singular or indefinite"
        raise CovarianceError(f"{culprit}, and the filter raised {describe(step.failure)}")
