"""Running replications. Nothing else in the library calls a simulator."""
