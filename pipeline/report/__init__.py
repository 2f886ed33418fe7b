"""The report: stored results as one page of findings, charts and tables."""
