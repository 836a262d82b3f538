"""The two NumPyro models, their priors, and one file for each kind of part."""
