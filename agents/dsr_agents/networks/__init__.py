"""The agents' neural networks, and the features that they read."""
