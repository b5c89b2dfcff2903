"""Step 5: write the images, the report and the checkpoints."""
