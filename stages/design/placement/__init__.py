"""Where the next sensors should go."""
