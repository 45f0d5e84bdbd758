"""The Pyomo model: its declarations, its typical sizes, and how it follows its data."""
