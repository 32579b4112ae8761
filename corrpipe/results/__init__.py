"""The result tables, the warnings and the report."""
