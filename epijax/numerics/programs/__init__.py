"""What can be read from the scalar graph of a program: identities, degrees, switches and late times."""
