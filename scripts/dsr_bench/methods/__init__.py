"""The methods that a user names: built-in ones, stored agents, and their own code."""
