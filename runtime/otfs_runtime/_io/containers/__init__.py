"""The arrays in a user's file, whatever its container."""
