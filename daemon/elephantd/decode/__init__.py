"""From a frame to a packet record: the fields that keys are made of, and the weights."""
