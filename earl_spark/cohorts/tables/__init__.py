"""From the tables as users have them to views with fixed names and types."""
