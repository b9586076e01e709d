"""Whether a log has what advice needs, and comes from our kind of business."""
