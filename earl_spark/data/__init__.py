"""The user's columns: their roles, their checks, and their encoding as arrays, a block of Arrow rows at a time."""
