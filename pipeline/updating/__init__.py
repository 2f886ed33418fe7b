"""The daily run: computing again only what new readings can change, and saying what is new."""
