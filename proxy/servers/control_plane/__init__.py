"""A management server: resources from a folder or from code, served over ADS."""
