"""Linear algebra: the sparse least-squares kernel, elimination and linear programmes."""
