"""An interior-point method for the RR and SAA LPs that works on the free entries of Phi_u alone."""
