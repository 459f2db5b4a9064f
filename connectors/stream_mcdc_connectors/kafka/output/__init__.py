"""Labels, events and dead letters, and the transactions that write them."""
