"""The fate of one start. `outcomes.find_outcomes` tries each kind of evidence, which has a module of its own."""
