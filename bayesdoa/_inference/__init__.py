"""The Bayesian methods. Each is inference on a model in `bayesdoa._model`."""
