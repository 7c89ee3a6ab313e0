"""Any loss, with any optax optimizer."""
