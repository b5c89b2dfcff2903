"""General formats for arrays, images and text."""
