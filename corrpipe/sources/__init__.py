"""Discs, their limb darkening, and a channel's bandpass."""
