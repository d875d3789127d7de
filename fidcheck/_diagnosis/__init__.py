"""Look closely at a step that is in doubt: get better derivatives, draw members, and name the slip.

It may be slow. diagnose.py is the place to start reading.
"""
