"""Checked arrays and whole files: what every other folder uses."""
