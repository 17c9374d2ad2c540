"""The KKT conditions of a smooth problem, which termination, the Newton methods and derivatives share."""
