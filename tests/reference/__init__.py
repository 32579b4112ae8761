"""The plain solutions that corrpipe is tested against."""
