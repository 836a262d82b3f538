"""The Bayesian methods, each in a folder, and the problem that they are given."""
