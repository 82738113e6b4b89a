"""The regularizers, sets and losses beyond the lasso."""
