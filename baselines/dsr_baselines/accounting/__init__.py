"""Regret: a policy's revenue as the optimum or a bound, minus what each of its decisions gives away."""
