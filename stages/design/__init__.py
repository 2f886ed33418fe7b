"""What the sensors in place can tell, and which to add: studies that need no readings."""
