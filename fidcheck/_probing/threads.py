"""What the program's other threads are doing."""

from __future__ import annotations

import sys
import sysconfig
import threading
import traceback

_INSTALLED = ("<frozen", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


def is_installed(filename: str) -> bool:
    """Whether code belongs to Python or to an installed package, and not to the user."""
    return filename.startswith(_INSTALLED) or "site-packages" in filename or "dist-packages" in filename


def alone() -> bool:
    # Threads that a GUI or a ROS client starts are unknown to the threading module.
    return threading.active_count() == 1 and len(sys._current_frames()) == 1  # noqa: SLF001 (documented)


def others_run_user_code() -> bool:
    """A notebook's housekeeping threads do not, and neither does an idle pool."""
    others = (top for thread, top in sys._current_frames().items() if thread != threading.get_ident())  # noqa: SLF001
    return any(not is_installed(frame.f_code.co_filename) for top in others for frame, _ in traceback.walk_stack(top))
