"""What can happen over all starts. `portraits.find_portraits` finds it, and `analysis` reports it for one cell."""
