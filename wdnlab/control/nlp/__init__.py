"""The hydraulic model as a nonlinear program, shared by `nonlinear` and `periodic`.

Read ``slot`` for the equations of one slot, and ``program`` for a window of them. ``snapshots``
solves the hydraulics at each iterate, and ``ipopt`` connects all this to the solver.

These modules import casadi, so the controllers import them only when a run starts.
"""
