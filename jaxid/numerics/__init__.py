"""Array routines: discretisation, recurrences, polynomials, least squares, splines."""
