"""Preconditioning a problem whose control, or observation, is on faces or actuators."""
