"""Vector environments for stable-baselines3: the plain one, and those that our training uses."""
