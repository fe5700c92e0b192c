"""Numerical helpers and ways round XLA and BLAS. Private: none of these names is promised."""
