"""Samples and their covariance: checks, recordings, frames and eigenvalues."""
