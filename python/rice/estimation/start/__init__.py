"""The quick searches of one narrowband frame, which start every fit on such a link."""
