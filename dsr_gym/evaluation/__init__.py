"""What a policy is, and estimating its revenue by simulation."""
