"""OIFITS files, read and written."""
