"""Time: the slots that hold a baseline's mass, the grid over them, and integrals over time."""
