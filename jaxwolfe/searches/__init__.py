"""Line searches as scalar state machines. They see φ and its slope, never a pytree."""
