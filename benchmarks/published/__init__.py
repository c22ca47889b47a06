"""Each paper's main table, rerun beside its published figures."""
