"""Step 3: choose the method, beta and other open settings from the data."""
