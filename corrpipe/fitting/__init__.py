"""Fits of a disc under each error model, and their jackknives. Arrays in, arrays out."""
