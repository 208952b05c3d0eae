"""A first problem file for a log: the roles of its columns, its step and horizon, and the text."""
