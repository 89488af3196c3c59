"""The sampling covariance of the estimates."""
