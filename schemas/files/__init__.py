"""Models of the files that users write: plants, structures and jobs."""
