"""`load`, and all that is known of the formats of earlier releases."""
