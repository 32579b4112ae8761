"""Text tables of V², calibrators, targets and limb darkening."""
