"""Cheap approximate inverses of a problem's Hessian, which speed up CG."""
