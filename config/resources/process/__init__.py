"""What the bootstrap says of the whole process: runtime layers and the overload manager."""
