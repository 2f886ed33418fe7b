"""Finding faults: which meter lies or which node leaks, since when and by how much."""
