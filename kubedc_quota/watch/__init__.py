"""`quotactl watch`: keeps a cluster right for as long as it runs."""
