"""Step 4: make the methods for this scan, and run them a chunk of slices at a time."""
