"""The solver factory and its adapters. Each maps its solver's outcome to one set of statuses."""
