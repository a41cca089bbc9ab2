"""What the user asks: the problem, its checks, its box, and how a point is evaluated."""
