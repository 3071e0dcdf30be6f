"""What turns cubes into features and learns nothing."""
