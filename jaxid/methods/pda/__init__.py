"""Sparse principal differential analysis: knots, the penalised spline, the search."""
