"""Plan a plant test, and report on a model and its loop."""
