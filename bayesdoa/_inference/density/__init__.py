"""A NumPyro model as a function of one vector: its mode, Laplace fit and draws."""
