"""All that a run from a start at t = 0 gives: its outcome, and with it growth, tallies and the peak."""
