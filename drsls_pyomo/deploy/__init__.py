"""A loop at work: as C, on a site, or under `drsls run`."""
