"""An interior-point method for the LPs of this package that works on little more than the free gains."""
