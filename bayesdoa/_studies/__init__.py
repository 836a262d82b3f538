"""Work built on many estimates: comparisons, sweeps, calibration and tracking."""
