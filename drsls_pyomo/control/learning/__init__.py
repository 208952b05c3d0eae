"""How a running loop improves its model and its back-offs."""
