"""The paper's LP and its relatives as Pyomo models, and the bounds that they minimise."""
