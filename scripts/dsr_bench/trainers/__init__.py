"""The built-in trainers. Each file is an example to copy."""
