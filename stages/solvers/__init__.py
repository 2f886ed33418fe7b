"""The numerical core that every stage shares. `solver.py` is the way in."""
