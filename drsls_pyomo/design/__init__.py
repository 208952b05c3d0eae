"""From a problem to a certified controller: the gamma search, the sharp design, and what they report."""
