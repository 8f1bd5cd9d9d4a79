"""Frames in: the kernel's ring, capture files, and the threads that read them."""
