"""From data as people hold them to values on the axes of a box."""
