"""The report: a static site that works offline."""
