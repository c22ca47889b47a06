"""The published methods that the main one is compared with. None imports another."""
