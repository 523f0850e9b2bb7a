"""`quotactl watch`: a controller that keeps a cluster's quotas in line with the sources for as long as it runs."""
