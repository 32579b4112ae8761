"""Where the graph runs: this process, local workers, a batch system, or a given scheduler."""
