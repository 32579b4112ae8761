"""From a catalogue to result tables: the plan, the Dask graph and its tasks."""
