"""The laws of stages and harvesters, the schemes, and allocations. Internal."""
