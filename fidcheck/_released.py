"""Open the unversioned pickles of release 0.1, which name the private modules that it had."""

from __future__ import annotations

import sys
from collections import Counter
from types import ModuleType
from typing import Any

from ._math.sphere_maximum import Eigenpair
from ._measures.monte_carlo import MonteCarlo
from ._measures.second_order import SecondOrder
from ._measures.settings import Settings
from ._measures.unscented import Unscented
from ._monitoring.alerts import FidelityError, FidelityWarning
from ._monitoring.monitor import Monitor
from ._output.summary import Summary
from ._records.episodes import Alert
from ._records.history import History
from ._records.report import Carried, Frozen, Record, Report
from ._records.tally import Tally


class _State:
    """Stands in for a class that is gone, and holds its attributes."""


class _OldHistory(History[Any]):
    def __setstate__(self, state: dict[str, Any]) -> None:
        reports, episodes = state["_reports"], vars(state["_episodes"])
        kept, ongoing = ([vars(each) for each in part] for part in (episodes["_kept"], episodes["_open"].values()))
        plain = {"name": state["name"], "keep": reports.maxlen, "reports": reports, "notes": state["_notes"]}
        plain["episodes"] = {"count": episodes["count"], "kept": kept, "open": ongoing}
        plain["tally"] = _tally(state["_tally"], reports, [episode["worst"] for episode in kept])
        self.__class__ = History  # type: ignore[assignment]
        self.__setstate__(plain)


class _OldMonitor(Monitor):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = Monitor  # type: ignore[assignment]
        self.__setstate__({**state, "settings": state["_settings"]._asdict()})


def _tally(old: Any, reports: list[Report], peaks: list[Report]) -> dict[str, Any]:
    """The totals were counted then. What is only counted now is taken from the reports that were kept."""
    new, kept = Tally(), {id(report) for report in reports}
    for index, report in enumerate([*(peak for peak in peaks if id(peak) not in kept), *reports]):
        new.add(report, index)
    plain = new.plain()
    unchecked = Counter(dict.fromkeys(old.kinds, old.statuses["unchecked"])) if len(reports) < old.steps else None
    plain["total"] |= {"steps": old.steps, "statuses": old.statuses, "kinds": old.kinds, "restarts": old.restarts.total}
    plain["total"]["unchecked_kinds"] = +(unchecked or new.total.unchecked_kinds)
    for name in ("unchecked", "restarts"):
        plain[name] = {key.lstrip("_"): value for key, value in vars(getattr(old, name)).items()}
    plain["peaks"] = old.peaks | {f"carried.{name}": peak for name, peak in old.carried_peaks.items()}
    plain["over"] = old.over + Counter({f"carried.{name}": count for name, count in old.carried_over.items()})
    return plain | {"last": old.last, "trusted": old.trusted}


_MODULES: dict[str, dict[str, Any]] = {
    "_alerts": {"FidelityError": FidelityError, "FidelityWarning": FidelityWarning},
    "_episodes": {"Alert": Alert, "Episodes": _State, "_Episode": _State},
    "_history": {"History": _OldHistory},
    "_maxima": {"Eigenpair": Eigenpair},
    "_methods": {},
    "_methods.monte_carlo": {"MonteCarlo": MonteCarlo},
    "_methods.second_order": {"SecondOrder": SecondOrder},
    "_methods.unscented": {"Unscented": Unscented},
    "_monitor": {"Monitor": _OldMonitor},
    "_report": {"Carried": Carried, "Frozen": Frozen, "Record": Record, "Report": Report},
    "_settings": {"Settings": Settings},
    "_summary": {"Summary": Summary},
    "_tally": {"Reasons": _State, "Tally": _State},
}


def register() -> None:
    """Put modules of the old names where ``pickle`` looks for them."""
    for name, classes in _MODULES.items():
        module = sys.modules[f"fidcheck.{name}"] = ModuleType(f"fidcheck.{name}")
        vars(module).update(classes)
