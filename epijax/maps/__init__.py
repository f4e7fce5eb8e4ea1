"""What is computed over a grid of cells: a module for each kind of map, with its public call and its `Job`."""
