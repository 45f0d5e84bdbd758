"""The Pyomo model: its declarations, its scaling, and how it follows its parameters."""
