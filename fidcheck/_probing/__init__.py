"""Call the user's model, and expand it about a Gaussian's mean.

Every call is isolated, so that it leaves no trace in the user's program.
"""
