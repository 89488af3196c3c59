"""The likelihood and its scores at one value of the parameters."""
