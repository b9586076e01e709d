"""Decoding users' text, and writing it to CSV files."""
