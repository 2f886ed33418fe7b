"""What can be known from the sensors in place, before any reading."""
