"""Upper bounds on the optimum that are tighter than the LP's."""
