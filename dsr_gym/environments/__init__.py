"""The Gymnasium environments of `DSR-v0`: the single one and the vector one."""
