"""Resampling, the transfer function, closure phases and binning. Arrays in, arrays out."""
