"""The baselines that fit in one file each, and the two kinds of policy that they extend."""
