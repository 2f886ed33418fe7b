"""A plant and its campaign, compiled once: spans, events, tickets, tanks and stated errors."""
