"""Writers of labelled rows and of results."""
