"""From a log's customers to a scenario, and its check."""
