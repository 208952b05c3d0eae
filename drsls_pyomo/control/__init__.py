"""A controller that runs without end. docs/theory/loop.md has the method, and what it guarantees."""
