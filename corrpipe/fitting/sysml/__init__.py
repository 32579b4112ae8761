"""SYS/ML, the default error model."""
