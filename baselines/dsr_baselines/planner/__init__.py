"""One planner for any scenario. It is not in the paper."""
