"""Line searches on a scalar function of the step."""
