"""Text and spreadsheets: a matrix of numbers, and the words round it."""
