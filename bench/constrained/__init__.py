"""`sqp` beside SLSQP on the constrained problems of CUTEst (Gould, Orban and Toint)."""
