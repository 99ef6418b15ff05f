"""Line searches: scalar state machines that never call the objective."""
