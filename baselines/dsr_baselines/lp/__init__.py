"""The paper's marginal occupancy LP."""
