"""What a solution is made of: fields, controls and trajectories. Knows no PDE."""
