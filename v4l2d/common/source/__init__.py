"""The source protocol and its producer's end. They need only the standard library, so any Python can run them."""
