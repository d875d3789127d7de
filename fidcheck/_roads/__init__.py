"""One step in, one record out, whatever fails. pipeline.py is the place to start reading."""
