"""A file for each stage of the graph. `stage.py` says what such a file holds."""
