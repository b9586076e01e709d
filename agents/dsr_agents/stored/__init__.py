"""Agents on disk: run folders, the pretrained ones, and users' own SB3 models."""
