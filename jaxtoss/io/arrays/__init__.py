"""Files of named arrays, a module a library."""
