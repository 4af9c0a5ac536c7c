"""What all compiled CPU kernels share."""
