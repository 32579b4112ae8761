"""What goes into a paper: its tables, and a paragraph on the methods."""
