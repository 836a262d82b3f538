"""Position fixes: where a source is, from what several stations heard."""
