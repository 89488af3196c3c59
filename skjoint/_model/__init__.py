"""What a joint model is: families, parameters, data as arrays, and the time grid."""
