"""What stands in for the air and the radios: channels, rooms and faults."""
