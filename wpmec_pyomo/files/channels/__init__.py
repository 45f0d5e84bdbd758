"""[channels] and [link_gains]: from what a file holds to one value for each node."""
