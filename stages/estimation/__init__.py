"""The one error model: what is learnt of it, and the rows and totals that follow from it."""
