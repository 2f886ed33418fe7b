"""Doing a job: the scheduler, the dask graph, and the record of what was done."""
