"""From a request to a trained run: tasks, the loop, checkpoints and the learning curve."""
