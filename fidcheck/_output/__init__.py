"""Words, pictures and logs. They read the values of `_records`, and decide nothing."""

# Importing these registers their views.
from . import explain, findings, html, plot_fit, plot_history, plot_step, remedies, study, summary

__all__ = ["explain", "findings", "html", "plot_fit", "plot_history", "plot_step", "remedies", "study", "summary"]
