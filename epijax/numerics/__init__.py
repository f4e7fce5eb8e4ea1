"""No epidemiology: solvers and step control, linear algebra, quasi-random points, and tables."""
