"""The compiled projection and its exact transpose, and the vector code that they are built from."""
