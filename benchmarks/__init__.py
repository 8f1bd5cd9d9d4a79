"""Speed, memory and accuracy, measured against peers and exact counts in the same run."""
