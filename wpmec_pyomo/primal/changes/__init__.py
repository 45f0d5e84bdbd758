"""Read a solved model, and prove what its modeller has changed."""
