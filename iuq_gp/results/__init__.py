"""What the result of any method holds, and the checks on it that the methods share."""
