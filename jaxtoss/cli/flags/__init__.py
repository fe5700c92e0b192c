"""The flags of the commands. Nothing here loads JAX, so that --help is quick."""
