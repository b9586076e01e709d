"""A helper that is found through PYTHONPATH."""

CALLS = []
