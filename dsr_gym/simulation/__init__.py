"""The paper's model as arrays, its dynamics, and the random numbers that drive them."""
