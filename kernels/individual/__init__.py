"""A state on each site: lattices, networks and spins."""
