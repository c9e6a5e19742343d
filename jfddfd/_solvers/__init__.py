"""The solvers, which never see the objective: their protocol, their equations and the parts that they share."""
