"""The papers' methods, each a short composition of operator, objective and solver."""
