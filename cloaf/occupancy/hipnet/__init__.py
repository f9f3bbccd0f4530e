"""HIPNet, a signed distance field for many subjects, and its assignment of points to joints."""
