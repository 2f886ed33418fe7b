"""The stages reconcile and account, as thin fronts to the one error model."""
