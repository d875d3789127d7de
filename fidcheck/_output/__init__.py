"""Words, pictures and logs. They read the values of `_records`, and decide nothing."""

# Importing these registers their views.
from . import explain, html, plot_history, plot_step, summary

__all__ = ["explain", "html", "plot_history", "plot_step", "summary"]
