"""From a fit to advice: a rule, and its gain on days that it has not seen."""
