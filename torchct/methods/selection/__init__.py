"""Ways to score a method's settings without a reference, and to search for the best."""
