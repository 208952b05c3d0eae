"""From a problem to the numbers that a loop runs on."""
