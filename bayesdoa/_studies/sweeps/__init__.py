"""Monte Carlo sweeps: a plan, its trials, where they run, and the table that they fill."""
