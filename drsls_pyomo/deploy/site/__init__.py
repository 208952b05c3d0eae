"""A loop on a real plant: the site file, an adapter for each protocol, and one paced run above them."""
