"""The two NumPyro models, their priors, and the kinds of coupling."""
