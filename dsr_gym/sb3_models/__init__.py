"""Evaluate stable-baselines3 models under their training wrappers. Importing this package does not import SB3."""
