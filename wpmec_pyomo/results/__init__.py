"""What is asked of a method, what it answers, and the stored form of that. Internal."""
