"""`delagd demo`: the real daemon, on a simulated shop."""
