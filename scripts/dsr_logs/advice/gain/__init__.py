"""Measuring a rule's gain on days that it has not seen."""
