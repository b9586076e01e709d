"""Estimating a scenario's parameters from a log's customers."""
