"""Results on disk: the folder of a run, the pieces of a sweep, and exports."""
