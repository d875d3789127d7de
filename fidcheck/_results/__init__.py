"""What the user gets: reports, histories, sentences, logs and pictures.

Nothing here decides whether a step is flagged.
"""
