"""Which number is wanted from replications: a mean, a share, a ratio or a quantile."""
