"""Learn what a hand-written predict or update does, by running it again in a seal, from other inputs.

The result is an ordinary `Step`. method.py is the place to start reading.
"""
