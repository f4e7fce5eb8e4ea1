"""The functions that the four languages bring with them, as far as models use them."""
