"""Files that describe an array or a survey, and hold no samples."""
