"""What receivers write: raw samples, and those of GNU Radio and KrakenSDR."""
