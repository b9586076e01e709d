"""Wrappers for the single and the native vector environment. Those for stable-baselines3 are in `dsr_agents`."""
