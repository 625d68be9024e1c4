"""What a user gives as a datum, and the box and domain on which it lives."""
