"""NUTS and stochastic variational inference."""
