"""What a run shows: histories, TensorBoard, figures."""
