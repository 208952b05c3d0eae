"""The values that everything else is built from: dynamics, models, estimators and tasks. NumPy alone."""
