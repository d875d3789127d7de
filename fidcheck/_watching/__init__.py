"""Attach a monitor to a framework's objects.

What a framework's calls mean is left to its adapter.
"""
