"""What an operator works out once for its scan and grid: tables of rays, filters and weights."""
