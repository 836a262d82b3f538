"""Learning a calibration from recordings."""
