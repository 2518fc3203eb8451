"""Kernels with their adaptation, in the form that the driver runs."""
