"""`gp`: the same search on a reduced program, and a refinement of its winner."""
