"""An index rule for services that compete for the same customers. It is not in the paper."""
