"""What a dataset shows, in plain sentences."""
