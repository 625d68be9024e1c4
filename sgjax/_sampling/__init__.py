"""The one place where a problem becomes checked arrays. Knows no solver."""
