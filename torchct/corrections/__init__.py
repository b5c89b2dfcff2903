"""Finding and mending the defects of measured scans."""
