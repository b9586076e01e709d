"""Build result records from scores: confidence intervals, paired differences, ranks and aggregates."""
