"""Array geometry, scans over angle, and the stored calibration."""
