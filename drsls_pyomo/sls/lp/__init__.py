"""The linear programs as Pyomo abstract models. They know no file and no solver."""
