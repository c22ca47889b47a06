"""The methods, one to a module. They never import each other."""
