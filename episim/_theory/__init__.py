"""What follows from the equations alone: R0, equilibria, criteria and exponents."""
