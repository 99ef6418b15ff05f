"""Search directions: rules on inner products, and the BFGS memories behind `auto`."""
