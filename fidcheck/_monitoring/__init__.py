"""The user's monitor: it sends each step down the path, and keeps the journal, the alerts and the fits.

monitor.py is the place to start reading.
"""
