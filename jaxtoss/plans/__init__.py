"""What `jaxtoss sweep` runs: methods × scenes × noise cases × seeds × weights, from a plan."""
