"""Errors, files, devices, seeds and wording."""
