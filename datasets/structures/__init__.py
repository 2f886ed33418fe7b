"""Reading and simulating structures and their vibration records."""
