"""Read and check the tables that users bring, and match their rows to areas."""
