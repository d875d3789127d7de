"""Check that a filter does what its own matrices say, and that its measurements agree with it.

Each check gives a fault, or nothing.
"""
