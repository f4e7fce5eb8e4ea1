"""Following an orbit: to a section (`returns`), or through given times (`time_series`), with one `Integrator`."""
