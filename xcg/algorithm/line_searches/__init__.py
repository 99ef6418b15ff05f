"""Line searches, which choose the step along a direction."""
