"""Nuisance learners. Each learns from its training rows alone, so a held-out outcome cannot leak in."""
