"""Run a user's function where all that it can reach is a copy, a pure library function or a stand-in.

Nothing real is touched, so nothing is put back, and threads do not matter. seal.py has the rule, and call.py uses it.
"""
