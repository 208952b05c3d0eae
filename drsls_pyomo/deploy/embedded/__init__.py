"""A loop as plain C: one hand-written source, and the numbers of one loop."""
