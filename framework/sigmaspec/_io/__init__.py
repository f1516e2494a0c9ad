"""Reading and writing files, and serving HTTP."""
