"""SBML through libSBML: `reading` takes a file, with `mathml` for its formulas and `events` for its events."""
