"""Random coefficients: their distributions, and draws fitted to each unit."""
