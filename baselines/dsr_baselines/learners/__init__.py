"""Learners that estimate the model from their own episodes, and plan on it."""
