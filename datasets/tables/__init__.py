"""Reading any table: a file as rows of cells, and cells as numbers and times."""
