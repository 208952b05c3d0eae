"""A controller that runs without end. docs/loop.md has the method, and what it guarantees."""
