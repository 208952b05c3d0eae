"""Other people's simulators, the jobs, and the controllers to compare with. Needs the `arena` extra."""
