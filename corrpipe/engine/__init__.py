"""The plan, the Dask graph, and the driver that runs it."""
