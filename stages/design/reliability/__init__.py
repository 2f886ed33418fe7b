"""How long the instrumentation holds: whether variables stay observable as sensors fail."""
