"""Dynamic programs over all queues at once and over one service at a time, and where they may cut queues off."""
