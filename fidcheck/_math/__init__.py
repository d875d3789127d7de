"""Linear algebra and distributions, on arrays alone.

Nothing here knows of a model or a filter.
"""
