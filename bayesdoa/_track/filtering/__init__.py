"""Follow sources through time, on the whole likelihood of each frame. `bank.py` has the loop."""
