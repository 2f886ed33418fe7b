"""The dataset that each stage returns."""
