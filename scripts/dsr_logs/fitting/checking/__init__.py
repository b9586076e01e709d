"""Checking whether a fitted scenario reproduces its log, and saying why it may not."""
