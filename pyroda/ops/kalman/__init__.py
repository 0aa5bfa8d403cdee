"""The Kalman recursions in plain torch: in sequence, or as an associative scan."""
