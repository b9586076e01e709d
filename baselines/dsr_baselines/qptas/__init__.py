"""The paper's quasi-polynomial-time approximation scheme."""
