"""The live dashboard. Only this layer imports Qt."""
