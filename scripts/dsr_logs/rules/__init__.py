"""A rule: a short list of priorities that people can follow, its file, and the policy that plays it."""
