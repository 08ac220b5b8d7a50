"""What both ends agree on: the link, its pilots, paths and their angles."""
