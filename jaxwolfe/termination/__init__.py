"""Whether a solve has converged, restarts or has stalled. `review` is the way in."""
