"""Step 2: turn the input into a stream of sound line integrals."""
