"""One search over counts, directions and parts, for any likelihood."""
