"""Everything between the pilot matrix and the antenna."""
