"""The certificate, and one module for each bound. All of it is NumPy, with no solver."""
