"""One table from a method's name to its function, and the calls built on it. Internal."""
