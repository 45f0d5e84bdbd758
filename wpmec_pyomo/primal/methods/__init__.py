"""The methods that build a Pyomo model and hand it to a solver."""
