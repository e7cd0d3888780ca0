"""General Volterra equations of convolution type."""
