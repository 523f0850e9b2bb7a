"""The admission webhook that limits public IPs."""
