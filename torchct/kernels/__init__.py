"""Private: compiled loops over plain arrays, and the threads that run them.

Importing numba is slow, so callers import these modules where they first need them.
`tables` and `threads` are free of it.
"""
