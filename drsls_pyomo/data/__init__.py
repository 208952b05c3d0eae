"""From log files and frames to trajectories: decode, find the table, parse cells, split into runs."""
