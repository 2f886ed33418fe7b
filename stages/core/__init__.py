"""Linear algebra that every stage shares: the least-squares kernel and rank decisions."""
