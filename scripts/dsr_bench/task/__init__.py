"""What trainers and learners get: environments that hide their scenario and enforce a budget."""
