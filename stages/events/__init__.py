"""What a plant file says of the readings: events, tickets and constants."""
