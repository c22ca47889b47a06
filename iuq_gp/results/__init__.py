"""The result that every method returns, its summaries and its plots."""
